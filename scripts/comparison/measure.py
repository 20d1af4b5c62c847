"""One method's measurement on one problem."""

import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from problems.catalogue import SETS
from problems.draws import Problem, draw, rare_classes
from problems.store import ALL_CODE, SCRIPTS, digest_of_code, digest_of_data, kept
from sklearn.metrics import average_precision_score
from threadpoolctl import threadpool_limits

import tailmargin as tm
from comparison.peers import cleanlab_audit, measure_peer, tuned_peer
from tailmargin.checks import Array

_OURS = ("default", "fixed_ma", "offset_boosting", "offset_plain_boosting", "audit")
_PEERS_CODE = (SCRIPTS / "comparison/peers.py", Path(__file__))


@dataclass(frozen=True)
class Task:
    """A `method` on the draw `seed` of the set `data`, in one of its shapes and in one of the `CONDITIONS`."""

    data: str
    shape: str
    condition: str
    seed: int
    method: str


def measure(task: Task, folder: Path, out: Path) -> dict[str, Any]:
    """Return the task's record, which is kept in `out`."""
    problem = draw(task.data, folder, SETS[task.data].shapes[task.shape], task.seed, task.condition)

    def record() -> dict[str, Any]:
        with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            measured = _measure(task.method, problem)
        said = [str(each.message) for each in caught] if task.method == "default" else []
        return {**asdict(task), **measured, "rare": rare_classes(problem.true_y[problem.originals]), "warnings": said}

    code = digest_of_code(ALL_CODE if task.method in _OURS else _PEERS_CODE)
    data = digest_of_data(problem.X, problem.y, problem.true_y, problem.X_test, problem.y_test)
    return kept(out, "-".join(map(str, asdict(task).values())), (code, data), record)


def _measure(method: str, problem: Problem) -> dict[str, Any]:
    if method == "cleanlab":
        return _audit_quality(*cleanlab_audit(problem.X, problem.y), problem)
    if method == "audit":
        audit = tm.audit_labels(problem.X, problem.y)
        return _audit_quality(audit["suspicion"].to_numpy(), audit["flagged"].to_numpy(), problem)
    if method not in _OURS:
        return measure_peer(method, problem.X, problem.y, problem.X_test, problem.y_test)

    start = time.process_time()
    if method.startswith("offset_"):
        model = tm.TunedOffsetClassifier(tuned_peer(method.removeprefix("offset_"), problem.X, problem.y))
    elif method == "fixed_ma":
        model = tm.TailMarginClassifier(tuning="theory", keep_examples=True)  # the paper's rule, solved exactly
    else:
        model = tm.TailMarginClassifier()
    model.fit(problem.X, problem.y)
    return {
        "seconds": time.process_time() - start,
        "class_error": problem.errors(model.predict(problem.X_test)),
        "predicted": model.estimated_errors_.to_dict(),
        "calibration_error": _calibration_error(model.predict_proba(problem.X_test), problem.y_test),
    }


def _audit_quality(suspicion: Array, flagged: Array, problem: Problem) -> dict[str, Any]:
    """Return how well the `suspicion` (n,) ranks the wrong labels, and how many labels of each kind are `flagged`."""
    wrong = problem.y != problem.true_y
    right_and_rare = ~wrong & rare_classes(problem.true_y)[problem.true_y]
    return {
        "average_precision": average_precision_score(wrong, suspicion),
        "wrong_flagged": flagged[wrong].mean(),
        "right_flagged": flagged[~wrong].mean(),
        "rare_right_flagged": flagged[right_and_rare].mean(),
    }


def _calibration_error(probabilities: Array, y: Array) -> float:
    """Return that of the likeliest class's probability, in ten equal bins, with every class weighted equally."""
    confidence = probabilities.max(axis=1)
    weights = 1 / np.bincount(y)[y] / (y.max() + 1)
    misses = (confidence - (probabilities.argmax(axis=1) == y)) * weights
    return float(np.abs(np.bincount(np.minimum(confidence * 10, 9).astype(int), misses)).sum())
