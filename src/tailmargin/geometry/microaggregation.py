"""Microaggregation: the means of at least five neighbouring rows, which a model keeps in the rows' place.

The means have random weights. With equal ones, a row could be worked out from them and the mean of all rows.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.neighbours import squared_distances
from tailmargin.margin.kernels import squared_norms
from tailmargin.sampling import by_first_appearance, class_members

FEWEST_SHARING = 5  # rows, of whatever a model keeps of them
_MOST_MEANS = 100  # of one class, which bounds the time for a large one
_WEIGHT_BOUNDS = (0.85, 1.15)
_TIGHT = 0.5  # of the variance within a class, below which a group's rows are views of one subject
_SECRET_ROWS = 128


@dataclass(frozen=True, eq=False)
class Clusters:
    """n rows in m clusters. A cluster is of one class, or else of classes that are too small for one of their own.

    Attributes
    ----------
    of_rows : (n,) each row's cluster.
    folds : (n,) each row's fold, or -1 for a row that is never left out.
    without_folds : (f, n) the same for the rows outside each of f folds, clustered afresh. Other rows have -1.
    subjects : (n,) equal for rows that count as one, because they are in a tight group.
    weights : (n,) each row's in its cluster's mean.
    is_own : (n,) whether the row's class has clusters of its own.
    """

    of_rows: Array
    folds: Array
    without_folds: Array
    subjects: Array
    weights: Array
    is_own: Array

    @classmethod
    def of(
        cls, points: Any, labels: Array, groups: Array, rng: np.random.Generator, folds: Array | None = None
    ) -> "Clusters | None":
        """Return the clusters of the `points` (n, d), or None if they are of fewer than five subjects.

        The `labels`, the `groups` and any `folds` have shape (n,).
        """
        labels = by_first_appearance(labels)  # so that the classes' order changes nothing
        subjects = _subjects(points, labels, groups)
        first_rows = np.unique(subjects, return_index=True)[1]
        if len(first_rows) < FEWEST_SHARING:
            return None
        is_own = (np.bincount(labels[first_rows]) >= FEWEST_SHARING)[labels]
        strata = np.where(is_own, labels + 1, 0)[first_rows]
        folds = np.full(len(labels), -1) if folds is None else folds
        of_rows, *without_folds = _clusters(points[first_rows], strata, folds[first_rows])[:, subjects]
        weights = rng.uniform(*_WEIGHT_BOUNDS, len(labels))[first_rows] / np.bincount(subjects)
        return cls(of_rows, folds, np.array(without_folds), subjects, weights[subjects], is_own)

    def means(self, points: Any, without_fold: int | None = None) -> Any:
        """Return the mean (m, d) of each cluster of the dense or sparse `points` (n, d)."""
        clusters = self.of_rows if without_fold is None else self.without_folds[without_fold]
        return weighted_means(points, clusters, self.weights)

    def halves(self, rng: np.random.Generator) -> Array:
        """Return 0 or 1 for each row (n,), which parts the subjects of each cluster evenly and at random."""
        first_rows = np.unique(self.subjects, return_index=True)[1]
        ranks = np.lexsort((rng.random(len(first_rows)), self.of_rows[first_rows])).argsort()
        return ranks[self.subjects] % 2


def secret_generator(rows: Any) -> np.random.Generator:
    """Return a generator that the private `rows` (n, d) decide, so that nobody without them can undo its draws.

    It follows their distances roughly, so that it does not change with how their numbers were rounded or scaled.
    """
    squares = squared_distances(rows[:1].astype(float), rows[:_SECRET_ROWS].astype(float))[0]
    steps = np.round(20.1 * np.sqrt(squares / (squares.mean() or 1.0))).astype(np.int64)
    return np.random.default_rng(int.from_bytes(hashlib.sha256(steps.tobytes()).digest()))


def weighted_means(points: Any, sets: Array, weights: Array) -> Any:
    """Return the mean (m, d) of the `points` (n, d) in each of the `sets` (n,), where a set of -1 is none."""
    rows = np.flatnonzero(sets >= 0)
    shares = weights[rows] / np.bincount(sets[rows], weights[rows])[sets[rows]]
    return sparse.csr_array((shares.astype(points.dtype), (sets[rows], rows)), (sets.max() + 1, len(sets))) @ points


def scaled_rows(points: Any, factors: Array) -> Any:
    """Return the dense or sparse `points` (n, d), each multiplied by one of the `factors` (n,)."""
    return sparse.diags_array(factors.astype(points.dtype), format="csr") @ points


def _subjects(points: Any, labels: Array, groups: Array) -> Array:
    """Return a number (n,) for each row, which it shares with the classmates in its group if that is tight."""
    subjects = np.arange(len(labels))
    _, first_rows, in_class = np.unique(groups * (labels.max() + 1) + labels, return_index=True, return_inverse=True)
    sizes = np.bincount(in_class)
    if sizes.max() > 1:
        variances = _summed_squares(points, in_class) / np.maximum(sizes - 1, 1)
        is_tight = variances < _TIGHT * _summed_squares(points, labels).sum() / len(labels)
        subjects = np.where(is_tight[in_class], first_rows[in_class], subjects)
    return np.unique(subjects, return_inverse=True)[1]


def _summed_squares(points: Any, sets: Array) -> Array:
    """Return for each of the `sets` (n,) the sum of its points' squared distances from their mean."""
    return np.bincount(sets, squared_norms(points - weighted_means(points, sets, np.ones(len(sets)))[sets]))


def _clusters(points: Any, strata: Array, folds: Array) -> Array:
    """Return the clusters (1 + f, n) of all points, and then of those outside each of the f `folds` (n,).

    Without a fold, a stratum has as many clusters as before. The points of one that is too small for any join their
    nearest neighbours'.
    """
    is_in = np.array([np.ones(len(folds), dtype=bool), *(folds != fold for fold in range(folds.max() + 1))])
    clusters = np.full(is_in.shape, -1)
    for rows in class_members(strata):
        if count := min(len(rows) // FEWEST_SHARING, _MOST_MEANS):
            distances = squared_distances(points[rows])
            for numbers, included in zip(clusters, is_in[:, rows]):
                numbers[rows[included]] = numbers.max() + 1 + _outermost_first(distances, included, count)
    placed = np.flatnonzero(clusters[0] >= 0)
    left_over = np.flatnonzero(clusters[0] < 0)
    if len(left_over):
        nearest = placed[squared_distances(points[left_over], points[placed]).argmin(axis=1)]
        clusters[:, left_over] = np.where(is_in[:, left_over], clusters[:, nearest], -1)
    return clusters


def _outermost_first(distances: Array, included: Array, count: int) -> Array:
    """Return `count` even clusters of the `included` points, each of the outermost one that is left and its nearest."""
    total = np.count_nonzero(included)
    if count == 1 or total <= count:
        return np.arange(total) % count
    size = total // count
    clusters = np.full(len(distances), -1)
    barred = np.where(included, 0, np.inf)
    made = 0
    for point in np.argsort(-(distances @ included.astype(distances.dtype)), kind="stable").tolist():
        if made < count and not barred[point]:
            members = np.argpartition(distances[point] + barred, size - 1)[:size]
            clusters[members] = made
            barred[members] = np.inf
            made += 1
    is_left = barred == 0
    clusters[is_left] = clusters[np.where(clusters < 0, np.inf, distances[is_left]).argmin(axis=1)]
    return clusters[included]
