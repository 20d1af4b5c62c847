"""The predicted curve, against the mean of several draws of the paper's mixtures."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from measurements.descent import along, run
from measurements.options import Options
from measurements.problems.sources import Rows
from measurements.store import Record, Task, results_of
from tailmargin.terminal import print_table

LOSSES = (
    *("ce", "ma", "cdt", "la", "ma_la", "vs", "undersample"),
    *("balanced_softmax", "weighted", "focal", "ldam", "own"),
)
MIXTURES = ("gmm_equal", "gmm_reversed", "gmm_aligned")
# Each model's overrides, and the mixtures that it is measured on.
MODELS: dict[str, tuple[list[str], tuple[str, ...]]] = {
    "no bias": ([], MIXTURES),
    "bias": (["backbone.rho=1"], MIXTURES),
    "bias, ridge": (["backbone.rho=1", "backbone.ridge=1"], MIXTURES[:1]),
    "Polyak": (["solver.step=polyak"], MIXTURES[:1]),
    "Polyak, bias": (["solver.step=polyak", "backbone.rho=1"], MIXTURES[:1]),
    "d = 350": (["dataset.dim=350", "dataset.spectrum=0.5", "backbone.rho=1"], MIXTURES[:1]),
    "rbf": (["backbone=rbf"], MIXTURES[:1]),
}


@dataclass(frozen=True)
class MixtureCurves(Task):
    """The predicted class errors (steps, c), and each seed's measured ones, at the steps that all seeds logged.

    The prediction does not depend on the seed, so only the first run makes it.
    """

    loss: str
    model: str
    mixture: str
    seeds: tuple[int, ...]
    epochs: int

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return ()

    def measure(self, folder: Path) -> Record:
        of_model, _ = MODELS[self.model]
        overrides = [f"experiment={self.mixture}", *of_model, f"trainer.max_epochs={self.epochs}", "solver.tol=1e-12"]
        first = self.seeds[0]
        runs = [run(self.loss, [*overrides, f"seed={seed}", f"solver.curve={seed == first}"]) for seed in self.seeds]
        logged = min(len(each.curve or []) for each in runs)
        return {
            "predicted": along(runs[0], "theory", "class_error")[:logged],
            "measured": [along(each, "test", "class_error")[:logged] for each in runs],
        }


def miss(record: Record) -> float:
    """Return the mean distance of the predicted class errors from the mean measured ones."""
    return float(np.abs(np.mean(record["measured"], axis=0) - record["predicted"]).mean())


def print_misses(options: Options) -> None:
    losses = options.losses or LOSSES
    tasks = [
        MixtureCurves(loss, model, mixture, options.seeds, options.epochs)
        for model in options.models
        for mixture in MODELS[model][1]
        for loss in losses
    ]
    misses = defaultdict(list)
    for task, record in zip(tasks, results_of(tasks, options)):
        misses[task.loss, task.model].append(miss(record))
    print("\nThe mean miss of the class errors, on the mixture where it is largest")
    rows = [[loss, *(max(misses[loss, model]) for model in options.models)] for loss in losses]
    print_table(["loss", *options.models], rows)
