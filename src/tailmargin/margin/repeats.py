"""Rows that are copies of each other. Held out apart, each copy would vouch for the other."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tailmargin.checks import Array
from tailmargin.margin.kernels import linear_scores

_DIRECTIONS = 8
_ABOVE_CHANCE = 30


def twins(X: Array) -> Array:
    """A number for each row, shared by rows that are equal or far closer than chance would put them."""
    rows, columns = X.shape
    ranges = np.subtract(X.max(axis=0), X.min(axis=0), dtype=float)
    directions = np.random.default_rng(0).normal(size=(columns, _DIRECTIONS))
    sketch = linear_scores(X, directions / np.where(ranges > 0, ranges, np.inf)[:, None])
    radius = min(1e-3, 0.01 * rows ** (-1 / np.clip(np.count_nonzero(ranges), 1, 4))) * sketch.std(axis=0).mean()
    if not radius > 0:
        return np.zeros(rows, dtype=int)
    # Snapping to a grid joins exact copies, however many. The tree joins those that a grid line parted.
    cells, cell = np.unique(np.round(sketch / radius), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(1.5, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells), len(cells)))
    return connected_components(graph, directed=False)[1][cell.ravel()]


def first_copies(X: Array, labels: Array) -> Array:
    """For each row, the first row of its class that it is a copy of, or itself.

    In a table of few distinct values rows coincide by chance, and new rows will too. Those are not copies.
    """
    groups, rows = twins(X), np.arange(len(labels))
    _, first, place, sizes = np.unique(
        groups * (labels.max() + 1) + labels, return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(labels):
        return rows
    counts = np.bincount(labels)
    seen = np.bincount(labels[first], sizes * (sizes - 1.0)) / np.maximum(counts * (counts - 1.0), 1)
    chance = _chance_of_equal_rows(X[np.unique(groups, return_index=True)[1]])
    return np.where((seen > _ABOVE_CHANCE * chance)[labels], first[place], rows)


def distinct(first: Array) -> Array:
    """A mask of the rows that are no copy of an earlier one."""
    return first == np.arange(len(first))


def _chance_of_equal_rows(X: Array) -> float:
    """If the columns were independent."""
    chance = 1.0
    for column in X.T:
        chance *= float(((np.unique(column, return_counts=True)[1] / len(X)) ** 2).sum())
        if chance < 1e-15:
            break
    return chance
