"""Fit one method on one problem, and keep the measurement so that an interrupted comparison continues."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from peers import PEERS, fit_peer
from problems import TABLES, image_problem, table_problem
from threadpoolctl import threadpool_limits

import tailmargin as tm
from tailmargin.files import read_json, write_json


def measure(name: str, shape: str, seed: int, method: str, embeddings: Path | None, out: Path) -> dict[str, Any]:
    """Peers' records are reused; tailmargin's own are measured every time."""
    source = embeddings.stem if embeddings and name == "cifar10" else name
    path = out / f"{source}-{shape}-{seed}-{method}.json"
    if method in PEERS and path.exists():
        return read_json(path, 1)
    problem = table_problem(name, seed) if name in TABLES else image_problem(name, shape, seed, embeddings)
    record: dict[str, Any] = {"data": name, "shape": shape, "seed": seed, "method": method}
    with threadpool_limits(1), warnings.catch_warnings():
        start = time.process_time()
        if method in PEERS:
            warnings.simplefilter("ignore")
            predict = fit_peer(method, problem.X, problem.y, standardise=name in TABLES)
        else:
            fixed = {"method": "ma", "tuning": "theory", "kernel": "rbf", "ridge": 0.0} if method == "ma" else {}
            model = tm.TailMarginClassifier(**fixed).fit(problem.X, problem.y)
            predict = model.predict
            record["estimate"], record["interval"] = (
                model.estimated_errors_.class_error,
                model.estimated_errors_.interval,
            )
        record["seconds"] = time.process_time() - start
        predictions = predict(problem.X_test)
    record |= tm.Errors.from_predictions(problem.y_test, predictions, np.bincount(problem.y)).to_dict()
    out.mkdir(parents=True, exist_ok=True)
    write_json(path, record, 1)
    return record
