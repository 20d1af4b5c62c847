"""A run's `theory` against its test errors, over profiles, backbones, losses and strengths."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from problems.draws import draw_sizes, pool_of

from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.margin_scores import held_out_scores
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.space import Space
from tailmargin.theory.measured import KernelSummary
from tailmargin.theory.rules import counts_rule

_PROFILES = {
    "digits": [("exponential", 10, 100, 20), ("modified", 10, 100, 20), ("step", 10, 100, 10)],
    "banking77": [("exponential", 77, 100, 20)],
    "cifar100_dinov2": [("exponential", 100, 500, 100)],
}
_TEN_CLASSES = [
    ("exponential", 10, 500, 100),
    ("modified", 10, 500, 100),
    ("step", 10, 200, 20),
    ("exponential", 10, 200, 5),
]
# Settings that differ only in their offsets follow each other, and so share a solve.
_SETTINGS = [
    ("ce", 0.0),
    ("la", 0.0),
    ("ma", 0.5),
    ("ma_la", 0.5),
    ("ma", 0.75),
    ("ma", 1.0),
    ("cdt", 0.25),
    ("cdt", 0.5),
]
_BACKBONES = ("rbf", "rbf", "linear with a ridge", "rbf with a ridge and no bias")


def measure(name: str, folder: Path, seed: int) -> list[dict[str, Any]]:
    records = []
    for index, profile in enumerate(_PROFILES.get(name, _TEN_CLASSES)):
        backbone = _BACKBONES[(seed + index) % len(_BACKBONES)]
        found = _sweep(name, folder, profile_counts(*profile), seed, backbone)
        records += [{"problem": [*profile, backbone, seed], **record} for record in found]
    return records


def _sweep(name: str, folder: Path, counts: Array, seed: int, backbone: str) -> list[dict[str, Any]]:
    problem = draw_sizes(pool_of(name, folder), counts, seed)
    X, y, counts = problem.X, problem.y, np.bincount(problem.y)
    space = Space(X, y, median_distance(X) / 2 if backbone.startswith("rbf") else None)
    K, K_test = space.matrix, np.concatenate(list(Kernel(X, space.width).test_blocks(problem.X_test)))
    rho, ridge = (1.0, 0.0) if backbone == "rbf" else (np.inf, 0.1 * space.variance)
    summary, records = KernelSummary.of_kernel(K, y), []
    for method, gamma in _SETTINGS:
        adjustment, start = counts_rule(counts, method, gamma), time.process_time()
        if method not in ("la", "ma_la"):
            margin = space.problem(ridge)
            fit = margin.solve(adjustment, rho, 1e-6)
            solving = time.process_time() - start
            held_out = held_out_scores(margin, fit, adjustment, rho, find_first_copies(X, y))
        predicted = estimate_errors(held_out, adjustment.offsets).to_dict()
        solves = None if method in ("la", "ma_la") else (time.process_time() - start) / solving
        records.append(
            {
                "measured": problem.errors((K_test @ fit.coef + fit.bias - adjustment.offsets).argmax(axis=1)),
                "tested": np.bincount(problem.y_test),
                "predicted": predicted,
                "class_means": summary.predict(adjustment, rho, ridge).to_dict(),
                "solves": solves,
            }
        )
    return records
