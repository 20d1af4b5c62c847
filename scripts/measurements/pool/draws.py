"""A few labelled rows, a pool and a test set, drawn from one dataset."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import tailmargin as tm
from measurements.metrics import class_errors
from measurements.problems.draws import pool_of
from measurements.problems.sources import Rows, rows_of
from tailmargin.checks import Array

SHARES = ("like", "equal", "reversed", "30% of no class")
NO_CLASS = -1

_SMALLEST_CLASS = 12
_MOST_TESTED = 200  # of a class, which gives a third of its rows up to this
_MANY_CLASSES = 10
# The largest class of the pool, with many classes and with few. The smallest has a tenth of that.
_LARGEST = {True: 110, False: 300}
_TABLE_POOL = 1500


@dataclass(frozen=True, eq=False)
class Draw:
    """Positions among a dataset's `features`, whose `labels` are numbered from 0 in order of falling size."""

    features: Rows
    labels: Array
    labelled: Array
    pool: Array
    tested: Array

    def rows(self, positions: Array) -> Rows:
        return rows_of(self.features, positions)

    def fit(self, labelled: Array, pool: Array | None = None, suggested: bool = False) -> tm.TailMarginClassifier:
        """Return the default classifier of the rows at these positions."""
        unlabelled = None if pool is None else self.rows(pool)
        return tm.TailMarginClassifier().fit(self.rows(labelled), self.labels[labelled], None, unlabelled, suggested)

    def class_errors(self, predictions: Array) -> Array:
        """Return each class's error (c,) for these `predictions` of the tested rows."""
        return class_errors(self.labels[self.tested], predictions)

    def errors_of(self, model: tm.TailMarginClassifier) -> Array:
        return self.class_errors(model.predict(self.rows(self.tested)))


def draw(name: str, folder: Path, seed: int, classes: int, most_labels: int, shares: str = "like") -> Draw:
    """Return a draw of at most so many `classes`, whose labels fall from `most_labels` to 2.

    The pool is long-tailed, or in a table has the table's own shares. Other `shares` are equal or in reverse order.
    """
    source = pool_of(name, folder)
    is_table = isinstance(source.features, pd.DataFrame)
    rng = np.random.default_rng([seed, classes])
    counts = np.bincount(source.labels)
    usable = rng.permutation(np.flatnonzero(counts >= _SMALLEST_CLASS))
    if shares == SHARES[-1] and not is_table:
        classes = min(classes, 3 * len(usable) // 4)  # the others give the rows of no class
    chosen = usable[:classes]
    largest = _LARGEST[len(chosen) > _MANY_CLASSES]
    # Classes that are large enough for any size stay in random order.
    chosen = chosen[np.argsort(-np.minimum(counts[chosen], np.inf if is_table else 2 * largest), kind="stable")]

    sizes = np.geomspace(largest, largest / 10, len(chosen))
    if is_table:
        sizes = np.maximum(_TABLE_POOL * counts[chosen] / counts[chosen].sum(), 10)
    sizes = {"equal": np.full(len(sizes), np.median(sizes)), "reversed": sizes[::-1]}.get(shares, sizes)
    labels = np.full(len(source.labels), NO_CLASS)
    parts = []
    for index, (k, label_count) in enumerate(zip(chosen, np.geomspace(most_labels, 2, len(chosen)))):
        members = rng.permutation(np.flatnonzero(source.labels == k))
        labels[members] = index
        tested, rest = np.split(members, [min(len(members) // 3, _MOST_TESTED)])
        labelled, rest = np.split(rest, [min(round(label_count), len(rest) // 3)])
        parts.append((labelled, rest[: round(sizes[index])], tested))
    labelled, pool, tested = (rng.permutation(np.concatenate(each)) for each in zip(*parts))
    drawn = Draw(source.features, labels, labelled, pool, tested)
    return _with_rows_of_no_class(drawn, rng) if shares == SHARES[-1] else drawn


def _with_rows_of_no_class(drawn: Draw, rng: np.random.Generator) -> Draw:
    """Return the draw with rows of other classes as 30% of its pool. A table's are made by shuffling each column."""
    count = round(len(drawn.pool) * 3 / 7)
    features = drawn.features
    labels = drawn.labels
    if isinstance(features, pd.DataFrame):
        shuffled = pd.DataFrame({name: cells.sample(count, random_state=rng).array for name, cells in features.items()})
        others = len(labels) + np.arange(count)
        features = pd.concat([features, shuffled], ignore_index=True)
        labels = np.r_[labels, np.full(count, NO_CLASS)]
    else:
        others = rng.permutation(np.flatnonzero(labels == NO_CLASS))[:count]
    return Draw(features, labels, drawn.labelled, rng.permutation(np.r_[drawn.pool, others]), drawn.tested)


def summary(errors: Array) -> dict[str, float]:
    return {"balanced": float(errors.mean()), "worst": float(errors.max())}
