"""Imbalanced problems drawn from a dataset: clean, with wrong labels, or with near copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from measurements.metrics import class_errors
from measurements.problems.catalogue import GROUPS, SETS
from measurements.problems.sources import Pool, Rows, load_pool, rows_of
from measurements.problems.tables import read_table
from tailmargin.checks import Array
from tailmargin.datasets.draws import with_wrong_labels
from tailmargin.linalg import unit_rows
from tailmargin.sampling import class_means

WRONG_SHARES = {"wrong5": 0.05, "wrong8": 0.08, "wrong10": 0.10}
CONDITIONS = ("clean", *WRONG_SHARES, "copies")
RARE = 10  # a class of at most this many training examples is rare

_MOST_TESTED = 500
# Where a share of each class trains, these bound the rows that a class needs, those that it trains on, and their sum.
_SMALLEST_CLASS = 10
_LEAST_TRAINED = 6
_MOST_TABLE_ROWS = 3000
# Classes whose sizes are within the first ratio have no tail, so their training rows are cut to the second.
_BALANCED_RATIO = 2
_CUT_RATIO = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """Training rows `X` with the labels `y` that a method is given, and test rows with their right labels.

    `true_y` are the training rows' right labels, and `rows` their positions in the pool. A near copy has its
    original's position.
    """

    X: Rows
    y: Array
    X_test: Rows
    y_test: Array
    true_y: Array
    rows: Array

    @property
    def contents(self) -> tuple[Rows, ...]:
        return self.X, self.y, self.true_y, self.X_test, self.y_test

    @property
    def originals(self) -> Array:
        """The positions of the training rows that are not near copies."""
        return np.unique(self.rows, return_index=True)[1]

    def first(self, counts: Array) -> "Problem":
        """Return the problem with only the first `counts[k]` training examples of each class."""
        kept = np.concatenate([np.flatnonzero(self.y == k)[:count] for k, count in enumerate(counts)])
        return replace(self, X=self.X[kept], y=self.y[kept], true_y=self.true_y[kept], rows=self.rows[kept])

    def errors(self, predictions: Array) -> Array:
        """Return each class's error (c,) for `predictions` of the test rows."""
        return class_errors(self.y_test, predictions)


def pool_of(name: str, folder: Path) -> Pool:
    source = SETS[name].source
    if source is not None:
        return load_pool(source, folder)
    frame, labels = read_table(name)
    return Pool(frame, np.unique(labels, return_inverse=True)[1], np.zeros(len(labels), dtype=bool))


def prepared_sets(given: Sequence[str], folder: Path) -> list[str]:
    """Return the names of the `given` sets and groups of sets. Each is encoded now, before several workers want it."""
    names = list(dict.fromkeys(name for each in given for name in GROUPS.get(each, [each])))
    for name in names:
        pool_of(name, folder)
    return names


def draw(name: str, folder: Path, shape: str, seed: int, condition: str = "clean") -> Problem:
    """Return one draw of a set in one of its `Entry`'s shapes. All conditions of a seed share their rows."""
    pool = pool_of(name, folder)
    entry = SETS[name]
    sizes = entry.shapes[shape]
    if isinstance(sizes, float):
        problem = _draw_share(pool, sizes, seed, entry.published_test)
    else:
        among = None if entry.separated is None else separated_classes(pool, entry.separated)
        problem = draw_sizes(pool, sizes, seed, None if entry.published_test else entry.least_tested, among)
    if condition in WRONG_SHARES:
        return replace(problem, y=with_wrong_labels(problem.y, WRONG_SHARES[condition], seed))
    return _with_near_copies(problem, pool) if condition == "copies" else problem


def published_split(name: str, folder: Path) -> Problem:
    """Return a whole set, split as it was published."""
    pool = pool_of(name, folder)
    rows = np.flatnonzero(~pool.is_test)
    y = pool.labels[rows]
    return Problem(pool.features[rows], y, pool.features[pool.is_test], pool.labels[pool.is_test], y, rows)


def separated_classes(pool: Pool, count: int) -> Array:
    """Return the `count` classes that remain if one of the two whose means are most alike is dropped in turn.

    Of the two, it is the one whose second neighbour is nearer.
    """
    means = class_means(np.asarray(pool.features), pool.labels)
    directions = unit_rows(means - means.mean(axis=0))
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, -1)
    kept = np.arange(len(means))
    while len(kept) > count:
        second, nearest = np.sort(cosines[np.ix_(kept, kept)], axis=1)[:, -2:].T
        kept = np.delete(kept, np.lexsort((second, nearest.round(6)))[-1])
    return kept


def draw_sizes(
    pool: Pool, sizes: Array, seed: int, least_tested: int | None = None, among: Array | None = None
) -> Problem:
    """Return a draw that gives each size to a random class with enough examples, or else to the largest one left.

    It is tested on the published test split. With `least_tested`, all rows are split afresh, as `Entry` says.
    The classes are `among` those given, if any are.
    """
    published_test = least_tested is None
    rng = np.random.default_rng([seed, len(sizes), int(sum(sizes))])
    may_train = ~pool.is_test if published_test else np.ones(len(pool.labels), dtype=bool)
    available = np.bincount(pool.labels[may_train]) - (least_tested or 0)
    free = rng.permutation(np.arange(len(available)) if among is None else among).tolist()
    classes = []
    for size in sizes:
        classes.append(next((k for k in free if available[k] >= size), max(free, key=available.__getitem__)))
        free.remove(classes[-1])

    shuffled = rng.permutation(np.flatnonzero(may_train & np.isin(pool.labels, classes)))
    trained = []
    tested = []
    for k, size in zip(classes, sizes):
        taken, rest = np.split(shuffled[pool.labels[shuffled] == k], [min(size, available[k])])
        trained.append(taken)
        tested.append(np.flatnonzero(pool.is_test & (pool.labels == k)) if published_test else rest)
    return _problem(pool, trained, tested)


def _draw_share(pool: Pool, share: float, seed: int, published_test: bool) -> Problem:
    """Return a draw that trains on a share of each class that is large enough to test."""
    rng = np.random.default_rng(seed)
    if isinstance(pool.features, pd.DataFrame):
        share = min(share, _MOST_TABLE_ROWS / len(pool.labels))
    counts = np.bincount(pool.labels)
    shares = np.full(len(counts), share)
    if counts.max() < _BALANCED_RATIO * counts.min():
        shares[np.argsort(-counts)] /= np.geomspace(1, _CUT_RATIO, len(counts))
    trained = []
    tested = []
    for k in range(len(counts)):
        in_class = pool.labels == k
        members = rng.permutation(np.flatnonzero(in_class & ~pool.is_test if published_test else in_class))
        taken, rest = np.split(members, [max(_LEAST_TRAINED, round(shares[k] * len(members)))])
        if published_test:
            rest = np.flatnonzero(in_class & pool.is_test)
        if len(taken) + len(rest) >= _SMALLEST_CLASS and len(rest):
            trained.append(taken)
            tested.append(rest)
    return _problem(pool, trained, tested, rng)


def _problem(pool: Pool, trained: list[Array], tested: list[Array], rng: np.random.Generator | None = None) -> Problem:
    """Return the problem with these positions for each class. With `rng`, the training rows are shuffled."""
    tested = [rows[:_MOST_TESTED] for rows in tested]
    y, y_test = (np.repeat(np.arange(len(side)), [len(rows) for rows in side]) for side in (trained, tested))
    rows = np.concatenate(trained)
    if rng is not None:
        order = rng.permutation(len(rows))
        rows = rows[order]
        y = y[order]
    return Problem(rows_of(pool.features, rows), y, rows_of(pool.features, np.concatenate(tested)), y_test, y, rows)


def _with_near_copies(problem: Problem, pool: Pool) -> Problem:
    """Return the problem with three near copies of each example of the rare classes, or else of the smallest class."""
    assert pool.near_copies is not None
    copied = np.flatnonzero(rare_classes(problem.y)[problem.y])
    originals = np.concatenate([np.arange(len(problem.y)), np.tile(copied, 3)])
    X = np.concatenate([problem.X, pool.near_copies(problem.rows[copied])])
    return replace(problem, X=X, y=problem.y[originals], true_y=problem.y[originals], rows=problem.rows[originals])


def rare_classes(y: Array) -> Array:
    """Return a mask (c,) of the rare classes, or of the smallest if none is rare."""
    counts = np.bincount(y)
    return counts <= max(RARE, counts.min())
