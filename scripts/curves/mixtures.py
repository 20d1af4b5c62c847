"""Descent on the class means, against the mean of several draws of the paper's mixtures."""

from typing import Any

import numpy as np

from curves.running import along, run

LOSSES = (
    *("ce", "ma", "cdt", "la", "ma_la", "vs", "undersample"),
    *("balanced_softmax", "weighted", "focal", "ldam", "own"),
)
MIXTURES = ("gmm_equal", "gmm_reversed", "gmm_aligned")
# Each model's overrides, and the mixtures that it is measured on.
MODELS = {
    "no bias": ([], MIXTURES),
    "bias": (["backbone.rho=1"], MIXTURES),
    "bias, ridge": (["backbone.rho=1", "backbone.ridge=1"], MIXTURES[:1]),
    "Polyak": (["solver.step=polyak"], MIXTURES[:1]),
    "Polyak, bias": (["solver.step=polyak", "backbone.rho=1"], MIXTURES[:1]),
    "rbf": (["backbone=rbf"], MIXTURES[:1]),
}


def measure(loss: str, model: str, mixture: str, seeds: list[int], epochs: int) -> dict[str, Any]:
    """Return the predicted class errors (steps, c), and each seed's measured ones, at the steps that all seeds logged.

    The prediction does not depend on the seed, so only the first run makes it.
    """
    overrides = [f"experiment={mixture}", *MODELS[model][0], f"trainer.max_epochs={epochs}", "solver.tol=1e-12"]
    runs = [run(loss, [*overrides, f"seed={seed}", f"solver.curve={seed == seeds[0]}"]) for seed in seeds]
    logged = min(len(each.curve or []) for each in runs)
    return {
        "predicted": along(runs[0], "theory", "class_error")[:logged],
        "measured": [along(each, "test", "class_error")[:logged] for each in runs],
    }


def miss(record: dict[str, Any]) -> float:
    """Return the mean distance of the predicted class errors from the mean measured ones."""
    return float(np.abs(np.mean(record["measured"], axis=0) - record["predicted"]).mean())
