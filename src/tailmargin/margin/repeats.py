"""Rows that are copies of each other. Held out apart, each copy would vouch for the other."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tailmargin.checks import Array
from tailmargin.linalg import gram, matmul
from tailmargin.margin.kernels import linear_scores, squared_norms

_DIRECTIONS = 8
_ABOVE_CHANCE = 30


def twins(X: Any) -> Array:
    """A number for each row, shared by rows that are equal or far closer than chance would put them."""
    (rows, columns), rng = X.shape, np.random.default_rng(0)
    ranges = np.ones(columns) if sparse.issparse(X) else np.subtract(X.max(axis=0), X.min(axis=0), dtype=float)
    sketch = linear_scores(X, rng.normal(size=(columns, _DIRECTIONS)) / np.where(ranges > 0, ranges, np.inf)[:, None])
    radius = min(1e-3, 0.01 * rows ** (-1 / np.clip(np.count_nonzero(ranges), 1, 4))) * sketch.std(axis=0).mean()
    if not radius > 0:
        return np.zeros(rows, dtype=int)
    sketch, links = (sketch - sketch[0]) / radius, []
    # Rows in one cell of a grid are joined. A line of one grid may part near twins, but rarely one of each.
    for shift in (0.17, 0.5, 0.83):
        cells = (np.floor(sketch + shift).astype(np.int64) * rng.integers(2**62, size=_DIRECTIONS)).sum(axis=1)
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        links.append(first[cell])
    graph = sparse.coo_array(
        (np.ones(3 * rows), (np.tile(np.arange(rows), 3), np.concatenate(links))), shape=(rows, rows)
    )
    return connected_components(graph, directed=False)[1].astype(np.int64)


def first_copies(X: Any, labels: Array) -> Array:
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
    different = np.unique(groups, return_index=True)[1]
    chance = _chance_of_equal_rows(X[different[:: max(1, len(different) // 5000)]])
    # Rows that coincide across classes are no copies, so they show the chance where the columns depend on each other.
    shares = sizes / counts[labels[first]]
    across = (np.bincount(groups[first], shares) ** 2).sum() - (shares**2).sum()
    chance = max(chance, across / (len(counts) * (len(counts) - 1)))
    return np.where((seen > _ABOVE_CHANCE * chance)[labels], first[place], rows)


def distinct(first: Array) -> Array:
    """A mask of the rows that are no copy of an earlier one."""
    return first == np.arange(len(first))


def _chance_of_equal_rows(X: Any) -> float:
    """If the columns were independent."""
    chance = 1.0
    if sparse.issparse(X):  # only whether each entry is zero
        filled = np.bincount(X.indices) / X.shape[0]
        return float(np.prod(1 - 2 * filled * (1 - filled)))
    for column in X.T:
        chance *= float(((np.unique(column, return_counts=True)[1] / len(X)) ** 2).sum())
        if chance < 1e-15:
            break
    return chance


def interpolated_classes(X: Any, labels: Array) -> Array:
    """The classes in which many rows lie on a line through two of their neighbours, as SMOTE leaves them."""
    counts = np.bincount(labels)
    if sparse.issparse(X) or X.shape[1] < 3:
        return np.empty(0, dtype=int)
    # Oversampling leaves the classes it has filled among the largest.
    suspects = [k for k in np.argsort(-counts)[:30] if counts[k] >= 12]
    return np.array(
        [k for k in suspects if _share_on_lines(X[np.flatnonzero(labels == k)[-3000:]].astype(float)) > 0.25], dtype=int
    )


def _share_on_lines(X: Array) -> float:
    X, found = X - X.mean(axis=0), 0
    tried = np.linspace(0, len(X) - 1, 12).astype(int)
    for row, distances in zip(tried, squared_norms(X) - 2 * matmul(X[tried], X.T)):
        steps = X[np.argsort(distances)[:40]] - X[row]
        lengths = np.sqrt(squared_norms(steps))
        real = lengths > 1e-4 * lengths.max()
        if real.sum() < 4:
            continue
        cosines = gram(steps[real] / lengths[real, None])
        first, second = np.nonzero(np.triu(np.abs(cosines) > 1 - 1e-9, 1))
        # In a plane lines are common, and on a lattice their points are at simple fractions.
        ratios = np.outer(lengths[real][first] / lengths[real][second], np.arange(1, 41))
        found += np.linalg.eigvalsh(cosines)[-3] > 0.01 and (np.abs(ratios - ratios.round()).min(axis=1) > 1e-4).any()
    return found / len(tried)
