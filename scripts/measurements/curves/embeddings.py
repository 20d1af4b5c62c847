"""Descent on folds, against the test errors of real embeddings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from measurements.descent import along, as_dataset, run
from measurements.metrics import share_inside
from measurements.options import Options
from measurements.printing import print_frame
from measurements.problems.catalogue import SETS
from measurements.problems.draws import draw, prepared_sets
from measurements.problems.sources import Rows
from measurements.store import Record, Task, results_of
from tailmargin.checks import Array

LOSSES = ("balanced_softmax", "weighted", "ma")
_BACKBONES = (["backbone=rbf"], ["backbone=linear", "backbone.rho=1"])  # the seeds take turns
_MOST_ROWS = 5000  # on more, a step of descent takes seconds


def _shapes_of(name: str) -> list[str]:
    """Return the set's shapes of training set that are small enough to descend on."""
    return [shape for shape, sizes in SETS[name].shapes.items() if np.sum(sizes) <= _MOST_ROWS]


@dataclass(frozen=True)
class EmbeddingCurves(Task):
    """One run's measured and predicted curves, and the worst-class error of the step that it kept."""

    data: str
    shape: str
    loss: str
    seed: int
    epochs: int

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return draw(self.data, folder, self.shape, self.seed).contents

    def measure(self, folder: Path) -> Record:
        backbone = _BACKBONES[self.seed % len(_BACKBONES)]
        with as_dataset(draw(self.data, folder, self.shape, self.seed)) as data:
            results = run(self.loss, [*data, *backbone, f"trainer.max_epochs={self.epochs}", "solver.keep=predicted"])
        return {
            "measured": along(results, "test", "class_error"),
            "predicted": along(results, "theory", "class_error"),
            "interval": along(results, "theory", "interval"),
            "kept": results.test.worst_class_error,
        }


def misses(record: Record) -> list[float]:
    """Return the mean misses of the class errors and of the balanced error, and the share of intervals that held."""
    measured = np.array(record["measured"], dtype=float)
    differences = np.array(record["predicted"]) - measured
    held = share_inside(record["interval"], measured)
    return [np.abs(differences).mean(), np.abs(differences.mean(axis=1)).mean(), held]


def worst_classes(record: Record) -> Array:
    """Return the measured worst-class error of the kept step, of the best logged step, and of the last."""
    worst = np.array(record["measured"], dtype=float).max(axis=1)
    return np.array([record["kept"], worst.min(), worst[-1]])


def print_misses(options: Options) -> None:
    names = prepared_sets(options.data, options.folder)
    tasks = [
        EmbeddingCurves(name, shape, loss, seed, options.epochs)
        for seed in options.seeds
        for name in names
        for shape in _shapes_of(name)
        for loss in options.losses or LOSSES
    ]
    figures = pd.DataFrame(
        [[*misses(record), *worst_classes(record)] for record in results_of(tasks, options)],
        index=pd.MultiIndex.from_tuples([(task.data, task.loss) for task in tasks], names=["data", "loss"]),
        columns=["class", "balanced", "coverage", "worst class, kept", "best", "last"],
    )
    for level in figures.index.names:
        print()
        print_frame(figures.groupby(level, sort=False).apply(pd.DataFrame.mean, skipna=False))
