"""Forecasts and plans against really adding the examples."""

from pathlib import Path
from typing import Any

import numpy as np
from problems.draws import Problem, draw_sizes, pool_of

import tailmargin as tm
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.labelling.planning import default_forecast

# Classes, the largest class and the ratio: as large as leaves four times as many examples to add.
_STARTS = {"digits": (10, 30, 6), "banking77": (40, 25, 5), "cifar100_dinov2": (25, 40, 8)}
_BUDGET = 0.6  # of the starting size


def _measured(pool: Problem, counts: Array) -> Array:
    problem = pool.first(counts)
    return problem.errors(tm.TailMarginClassifier().fit(problem.X, problem.y).predict(problem.X_test))


def measure(name: str, folder: Path, seed: int) -> list[dict[str, Any]]:
    counts = profile_counts("exponential", *_STARTS.get(name, (10, 100, 20)))
    pool = draw_sizes(pool_of(name, folder), np.full(len(counts), 4 * counts[0]), seed)
    start, most, budget = pool.first(counts), np.bincount(pool.y), int(_BUDGET * counts.sum())
    forecast = default_forecast(start.X, start.y)
    topped_up = counts.copy()
    for _ in range(budget):
        topped_up[topped_up.argmin()] += 1
    wanted = {
        "twice": 2 * counts,
        "four times": 4 * counts,
        "planned": counts + forecast.plan(budget),
        "topped up": topped_up,
        "random": counts + np.random.default_rng(seed).multinomial(budget, counts / counts.sum()),
    }
    now = {"case": "now", "measured": _measured(pool, counts), "predicted": forecast.now.to_dict()}
    return [now] + [
        {
            "case": case,
            "measured": _measured(pool, np.minimum(sizes, most)),
            "predicted": forecast.at(np.minimum(sizes, most)).to_dict(),
            "no_change": forecast.now.to_dict(),
        }
        for case, sizes in wanted.items()
    ]
