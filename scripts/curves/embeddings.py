"""Descent on folds, against the test errors of real embeddings."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from problems.catalogue import SETS
from problems.draws import draw

from curves.running import along, run
from tailmargin.checks import Array

LOSSES = ("balanced_softmax", "weighted", "ma")
_BACKBONES = (["backbone=rbf"], ["backbone=linear", "backbone.rho=1"])  # the seeds take turns
_MOST_ROWS = 5000  # on more, a step of descent takes seconds


def shapes_of(name: str) -> list[str]:
    """Return the set's shapes of training set that are small enough to descend on."""
    return [shape for shape, sizes in SETS[name].shapes.items() if np.sum(sizes) <= _MOST_ROWS]


def measure(name: str, shape: str, loss: str, seed: int, folder: Path, epochs: int) -> dict[str, Any]:
    """Return one run's curves, and its seconds of descent."""
    problem = draw(name, folder, SETS[name].shapes[shape], seed)
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "features.npz"
        np.savez(path, X_train=problem.X, y_train=problem.y, X_test=problem.X_test, y_test=problem.y_test)
        data = ["dataset=features", f"dataset.path={path}"]
        backbone = _BACKBONES[seed % len(_BACKBONES)]
        results = run(loss, [*data, *backbone, f"trainer.max_epochs={epochs}", "solver.keep=predicted"])
    return {
        "measured": along(results, "test", "class_error"),
        "predicted": along(results, "theory", "class_error"),
        "interval": along(results, "theory", "interval"),
        "kept": results.test.worst_class_error,
    }


def misses(record: dict[str, Any]) -> list[float]:
    """Return the mean misses of the class errors and of the balanced error, and the share of intervals that held."""
    measured = np.array(record["measured"], dtype=float)
    differences = np.array(record["predicted"]) - measured
    low, high = np.moveaxis(record["interval"], -1, 0)
    held = ((low <= measured) & (measured <= high)).mean()
    return [np.abs(differences).mean(), np.abs(differences.mean(axis=1)).mean(), held]


def worst_classes(record: dict[str, Any]) -> Array:
    """Return the measured worst-class error of the kept step, of the best logged step, and of the last."""
    worst = np.array(record["measured"], dtype=float).max(axis=1)
    return np.array([record["kept"], worst.min(), worst[-1]])
