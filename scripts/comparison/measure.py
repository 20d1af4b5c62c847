"""Fit one method on one problem, and keep the measurement so that an interrupted comparison continues."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tailmargin as tm
from comparison.peers import tuned_peer
from comparison.problems import problem
from tailmargin.checks import Array
from tailmargin.files import read_json, write_json

OURS = {
    "default": tm.TailMarginClassifier,
    "fixed_ma": lambda: tm.TailMarginClassifier(tuning="theory"),
}


def calibration_error(probabilities: Array, y: Array) -> float:
    """Of the likeliest class's probability, in ten equal bins, with every class weighted equally."""
    confidence, weights = probabilities.max(axis=1), 1 / np.bincount(y)[y] / (y.max() + 1)
    misses = (confidence - (probabilities.argmax(axis=1) == y)) * weights
    return float(np.abs(np.bincount(np.minimum(confidence * 10, 9).astype(int), misses)).sum())


def measure(name: str, shape: str, seed: int, method: str, embeddings: Path, out: Path) -> dict[str, Any]:
    path = out / f"{name}-{shape}-{seed}-{method}.json"
    if path.exists():
        return read_json(path, 1)
    data = problem(name, shape, seed, embeddings)
    record: dict[str, Any] = {"data": name, "shape": shape, "seed": seed, "method": method}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        model = OURS[method]() if method in OURS else tuned_peer(method.removeprefix("offset_"), data.X, data.y)
        model = (tm.TunedOffsetClassifier(model) if method.startswith("offset_") else model).fit(data.X, data.y)
        record["seconds"] = time.process_time() - start
        if hasattr(model, "estimated_errors_"):
            record["predicted"] = model.estimated_errors_.to_dict()
            record["calibration_error"] = calibration_error(model.predict_proba(data.X_test), data.y_test)
        record |= tm.Errors.from_predictions(data.y_test, model.predict(data.X_test), np.bincount(data.y)).to_dict()
    out.mkdir(parents=True, exist_ok=True)
    write_json(path, record, 1)
    return read_json(path, 1)
