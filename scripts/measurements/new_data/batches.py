"""The check of batches, measured on one problem. No batch holds a row twice."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np
import pandas as pd

import tailmargin as tm
from measurements.metrics import shares_in
from measurements.problems.draws import Problem
from measurements.problems.sources import rows_of
from tailmargin.checks import Array
from tailmargin.sampling import capped, drawn

_BATCHES = 10
_ROWS = 300
_NOVEL_SHARE = 0.2
_UNIT = 2.54  # inches to centimetres


def _like_training(problem: Problem, rng: np.random.Generator, rows: int = _ROWS) -> Iterator[Array]:
    """Yield the positions of batches with the training shares, which are smaller if a class would run out."""
    known = np.flatnonzero(problem.y_test >= 0)
    y = problem.y_test[known]
    shares = shares_in(problem.y)
    size = min(rows, int((np.bincount(y) / shares).min()))
    for _ in range(_BATCHES):
        yield known[drawn(y, rng.multinomial(size, shares), rng)]


def unshifted(model: tm.Model, problem: Problem, rng: np.random.Generator) -> dict[str, float]:
    """Return how batches with the training shares are judged, and batches whose shares are as even as can be."""
    y = problem.y_test
    is_right = model.predict(problem.X_test) == y
    even_sizes = capped(np.bincount(y), min(_ROWS, len(y) // 2))
    batches = {
        "same": list(_like_training(problem, rng)),
        "even": [np.flatnonzero(drawn(y, even_sizes, rng)) for _ in range(_BATCHES)],
    }
    figures = {}
    for kind, positions in batches.items():
        checks = [model.check(rows_of(problem.X_test, rows)) for rows in positions]
        misses = [abs(check.expected_accuracy - is_right[rows].mean()) for check, rows in zip(checks, positions)]
        figures[f"{kind}: alarms"] = fmean([check.shifted for check in checks])
        figures[f"{kind}: new shares"] = fmean([check.shares_changed for check in checks])
        figures[f"{kind}: accuracy's miss"] = fmean(misses)
    return figures


def other_units(model: tm.Model, problem: Problem, rng: np.random.Generator) -> dict[str, float]:
    """Return how often a random column of measurements in another unit is noticed, and named first."""
    if not isinstance(problem.X, pd.DataFrame):
        return {}
    measurements = [name for name, column in problem.X.select_dtypes("number").items() if column.nunique() > 2]
    if not measurements:
        return {}
    noticed = []
    named = []
    for rows in _like_training(problem, rng):
        name = str(rng.choice(measurements))
        batch: pd.DataFrame = rows_of(problem.X_test, rows)
        check = model.check(batch.assign(**{name: _UNIT * batch[name]}))
        noticed.append(check.shifted)
        named.append(next(iter(check.moved_columns), None) == name)
    return {"units: alarms": fmean(noticed), "units: named": fmean(named)}


def with_novel_rows(model: tm.Model, problem: Problem, rng: np.random.Generator) -> dict[str, float]:
    """Return how batches are judged of which a fifth are the test rows labelled -1."""
    novel = np.flatnonzero(problem.y_test < 0)
    odds = _NOVEL_SHARE / (1 - _NOVEL_SHARE)
    checks = []
    for rows in _like_training(problem, rng, int(min(_ROWS * (1 - _NOVEL_SHARE), len(novel) / odds))):
        added = rng.choice(novel, round(odds * len(rows)), replace=False)
        checks.append(model.check(rows_of(problem.X_test, np.r_[rows, added])))
    return {
        "novel: rows": fmean([check.rows for check in checks]),
        "novel: alarms": fmean([check.shifted for check in checks]),
        "novel: share": fmean([check.novel_share for check in checks]),
    }
