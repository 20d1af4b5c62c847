"""Near copies: a text with a greeting added, a mirrored image, or several views of one subject.

They form *clusters*: sets of classmates that are all nearer to each other than to any other row. A cluster's *gap* is
the logarithm of how much further the next row is than its own furthest member. Natural data has some clusters too, such
as two phrasings of one question. So a class has near copies only if its gaps add up to clearly more than is natural.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import svd

from tailmargin.checks import Array
from tailmargin.flaws.repeats import column_blocks, equal_row_ids
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.linalg import product
from tailmargin.sampling import class_members

_LARGEST_CLUSTER = 32
_FEWEST_CLUSTERS = 3  # a cluster holds at most one in so many of its class's rows
_LEAST_GAP = 0.1
_LEAST_CLUSTERED = 0.5  # of a class's rows
# Each row that joins a cluster adds the gap to its class's evidence. Natural data adds about the natural gap for each
# row, which for short texts is up to the first figure. Chance adds up to the second figure, in natural gaps.
_LEAST_NATURAL_GAP = 0.15
_CHANCE_EVIDENCE = 12
_SUBTYPE_ROWS = 12  # clusters of this size may as well be natural subtypes of a class
_MOST_REMOVED = 0.05  # of the dimensions, so that the rest still tell different rows apart
FEW_VALUES = 10  # a column with at most this many is taken for a category
_PATCH_ROWS = 1000  # a larger class is tested on a patch of this many neighbouring rows
_MOST_PAIRS = 10**9  # of rows to compare for one class, beyond which the search would take longer than the fit


@dataclass(frozen=True, eq=False)
class _Clusters:
    """The `firsts` (n,) of some classmates, their `summed_gaps`, and the `evidence` of those beyond what is natural."""

    firsts: Array
    summed_gaps: float
    evidence: float

    @property
    def typical_size(self) -> float:
        """The size of the median row's cluster."""
        return float(np.median(np.bincount(self.firsts)[self.firsts]))


def find_near_copies(X: Any, labels: Array) -> Array:
    """Return the position (N,) of the first row of each row's cluster in `X` (N, d), or its own if it has no near copy.

    Rows that happen to share all their categories form clusters too. Where that explains what was found, only the other
    columns are searched.
    """
    firsts = _search(X, labels)
    classes = np.unique(labels[firsts != np.arange(len(labels))])
    if not len(classes) or sparse.issparse(X):
        return firsts
    is_measured = measured_columns(X)
    if is_measured.all() or not _arise_by_chance(X, labels, classes):
        return _with_moved_copies(X, labels, firsts)
    return _search(X[:, is_measured], labels) if is_measured.any() else np.arange(len(labels))


def measured_columns(X: Array, few_values: int = FEW_VALUES) -> Array:
    """Return a mask (d,) of the columns of `X` (n, d) that have more than `few_values`."""
    sample = np.sort(X[np.random.default_rng(0).permutation(len(X))[:_PATCH_ROWS]], axis=0)
    return np.count_nonzero(np.diff(sample, axis=0), axis=0) >= few_values


def _arise_by_chance(X: Array, labels: Array, classes: Array) -> bool:
    """Return whether these `classes` would keep over half of their gaps if the columns were independent."""
    members = class_members(labels)

    def summed_gaps(points: Array) -> float:
        return sum(_clusters(points, labels, patch(points, members[k]), np.inf).summed_gaps for k in classes)

    return summed_gaps(with_independent_columns(X, labels)) > summed_gaps(X) / 2


def _with_moved_copies(X: Array, labels: Array, firsts: Array) -> Array:
    """Return the `firsts` (N,) with what a second search adds.

    Copies that were made in the same way differ from their originals in the same direction. A greeting moves a short
    text so far along it that the cluster dissolves. So the search is repeated without the directions that it found.
    """
    directions = _directions_of_copying(X, firsts)
    if not len(directions):
        return firsts
    again = _search(X - product(product(X, directions.T), directions), labels)
    has_copies = np.bincount(labels, again != np.arange(len(labels))) > 0
    return np.where(has_copies[labels], again, firsts)


def _directions_of_copying(X: Array, firsts: Array) -> Array:
    """Return the main directions (k, d) in which rows differ from their `firsts` (N,), one for each usual copy."""
    copies = np.flatnonzero(firsts != np.arange(len(firsts)))
    if not len(copies):
        return np.empty((0, X.shape[1]))
    copies_per_cluster = round(len(copies) / len(np.unique(firsts[copies])))
    count = min(copies_per_cluster, int(_MOST_REMOVED * X.shape[1]))
    sample = copies[:: 1 + len(copies) // _PATCH_ROWS]
    return svd(X[sample] - X[firsts[sample]], full_matrices=False)[2][:count]


def _search(X: Any, labels: Array) -> Array:
    """Return the firsts (N,) in every class with more clusters than is natural, once one or all show them beyond doubt.

    Large clusters and large classes are left to the search for subjects.
    """
    members = class_members(labels)
    natural_gap = _natural_gap(X)
    tested = [_clusters(X, labels, patch(X, rows), natural_gap) for rows in members]
    evidence = np.array([clusters.evidence for clusters in tested])
    firsts = np.arange(len(labels))
    if max(evidence.max(), evidence.sum()) > _CHANCE_EVIDENCE:
        for k in np.flatnonzero(evidence > 0):
            rows = members[k]
            if tested[k].typical_size < _SUBTYPE_ROWS and len(rows) * len(labels) <= _MOST_PAIRS:
                clusters = tested[k] if len(rows) <= _PATCH_ROWS else _clusters(X, labels, rows, natural_gap)
                firsts[rows] = rows[clusters.firsts]
    return firsts


def patch(X: Any, rows: Array, size: int = _PATCH_ROWS) -> Array:
    """Return those of the `rows` that are nearest to the middle one. A random sample would part the near copies."""
    if len(rows) <= size:
        return rows
    nearest, _ = nearest_rows(X[rows[[len(rows) // 2]]], X[rows], size)
    return rows[np.sort(nearest[0])]


def _clusters(X: Any, labels: Array, rows: Array, natural_gap: float) -> _Clusters:
    """Return the clusters among the classmates at the positions `rows`. Equal rows count as one."""
    _, distinct, index_among_distinct = np.unique(equal_row_ids(X[rows]), return_index=True, return_inverse=True)
    largest = min(_LARGEST_CLUSTER, len(distinct) // _FEWEST_CLUSTERS)
    if largest < 2:
        return _Clusters(np.arange(len(rows)), 0.0, 0.0)
    points = X[rows[distinct]]
    neighbours, distances = nearest_rows(points, points, largest + 1)  # each row is its own nearest
    distances = np.maximum(distances[:, 1:], 1e-9 * distances.max())

    def clusters(to_other_class: Array | float) -> _Clusters:
        firsts, summed_gaps = _closed_sets(neighbours, distances, to_other_class)
        evidence = summed_gaps / natural_gap - len(firsts)
        if np.mean(np.bincount(firsts)[firsts] > 1) < _LEAST_CLUSTERED:
            evidence = min(evidence, 0.0)
        return _Clusters(distinct[firsts][index_among_distinct], summed_gaps, evidence)

    within_class = clusters(np.inf)
    if within_class.evidence <= 0:  # which spares the distances to all other classes
        return within_class
    return clusters(nearest_rows(points, X[labels != labels[rows[0]]], 1)[1])


def _natural_gap(X: Any) -> float:
    """Return the gap that chance leaves after a row's nearest neighbour, or `_LEAST_NATURAL_GAP` if that is more.

    Points that are scattered in few dimensions leave wide gaps: the k-th is exponential, with the mean
    `1/(k·dimension)`. Their median tells that dimension, and the one wide gap after a cluster does not move it.
    """
    sample = X[:: max(1, X.shape[0] // _PATCH_ROWS)]
    sample = sample[np.unique(equal_row_ids(sample), return_index=True)[1]]
    queries = sample[:: max(1, sample.shape[0] // 100)]
    _, distances = nearest_rows(queries, sample, min(_SUBTYPE_ROWS, sample.shape[0]))
    if distances.shape[1] < 3:
        return _LEAST_NATURAL_GAP
    gaps = np.diff(np.log(np.maximum(distances[:, 1:], 1e-300)), axis=1)
    return max(_LEAST_NATURAL_GAP, float(np.median(gaps * np.arange(1, gaps.shape[1] + 1))) / np.log(2))


def _closed_sets(neighbours: Array, distances: Array, to_other_class: Array | float) -> tuple[Array, float]:
    """Return the first row (n,) of each row's largest cluster, and the sum of the gaps of the rows that joined.

    `neighbours` (n, m + 1) begin with the row itself, and `distances` (n, m) are to the others.
    """
    count = len(neighbours)
    # Column j is about the set of a row and its j + 1 nearest. It is closed if each member finds the same set.
    sizes = np.arange(2, neighbours.shape[1])
    hashes = np.random.default_rng(0).integers(2**56, size=count)[neighbours].cumsum(axis=1)[:, 1:-1]
    _, sets, finders = np.unique(hashes, return_inverse=True, return_counts=True)
    next_distances = np.maximum(np.minimum(distances[:, 1:], to_other_class), distances[:, :-1] / 2)
    own_gaps = np.log(next_distances / distances[:, :-1])
    gaps = (np.bincount(sets.ravel(), own_gaps.ravel()) / finders)[sets]
    is_cluster = (finders[sets] == sizes) & (gaps > _LEAST_GAP)

    rows = np.flatnonzero(is_cluster.any(axis=1))
    columns = (is_cluster[rows] * sizes).argmax(axis=1)
    firsts = np.arange(count)
    firsts[rows] = np.minimum.accumulate(neighbours, axis=1)[rows, columns + 1]
    return firsts, float(gaps[rows, columns] @ (1 - 1 / sizes[columns]))


def with_independent_columns(X: Array, labels: Array) -> Array:
    """Return `X` (N, d) with each column shuffled among classmates. The features of one category move together."""
    rng = np.random.default_rng(0)
    members = class_members(labels)
    in_class_order = np.concatenate(members)
    shuffled = np.empty_like(X)
    for block in column_blocks(X):
        sources = np.concatenate([rng.permutation(rows) for rows in members])
        shuffled[in_class_order, block] = X[sources, block]
    return shuffled
