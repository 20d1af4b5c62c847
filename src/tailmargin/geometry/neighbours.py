"""Nearest neighbours by brute force, for dense and sparse rows alike."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.scaling import WIDE
from tailmargin.linalg import blocks, gram, product
from tailmargin.margin.kernels import squared_norms

_BLOCK_ENTRIES = 2**22


def nearest_rows(queries: Any, X: Any, count: int) -> tuple[Array, Array]:
    """Return the positions (n, count) of the rows of `X` nearest to each of n `queries`, and their distances.

    Both are in order of distance.
    """
    positions = []
    squares = []
    for _, squared in _squared_distance_blocks(queries, X, origin=queries[:1]):
        nearest = np.argpartition(squared, count - 1, axis=1)[:, :count]
        squared = np.take_along_axis(squared, nearest, axis=1)
        order = squared.argsort(axis=1)
        positions.append(np.take_along_axis(nearest, order, axis=1))
        squares.append(np.take_along_axis(squared, order, axis=1))
    return np.concatenate(positions), np.sqrt(np.maximum(np.concatenate(squares), 0))


def nearest_row(queries: Any, X: Any, groups: Array | None = None) -> tuple[Array, Array]:
    """Return the position (n,) of the row of `X` nearest to each of n `queries`, and its distance (n,).

    If `groups` (n,) are given, the queries are the rows of `X`, and each passes over those of its own group.
    """
    positions = np.empty(queries.shape[0], dtype=int)
    squares = np.empty(queries.shape[0])
    for rows, squared in _squared_distance_blocks(queries, X, origin=X[:1]):
        if groups is not None:
            squared[groups[rows, None] == groups] = np.inf
        positions[rows] = squared.argmin(axis=1)
        squares[rows] = squared.min(axis=1)
    return positions, np.sqrt(np.maximum(squares, 0))


def squared_distances(queries: Any, X: Any = None) -> Array:
    """Return the squared distances (n, m) from the `queries` to the rows of `X`, or else to each other.

    Wide rows that are in single precision stay so, which takes half the time and is good to a few digits.
    """
    X = queries if X is None else X
    if sparse.issparse(X) or X.dtype != np.float32 or X.shape[1] < WIDE:
        return np.concatenate([block for _, block in _squared_distance_blocks(queries, X, origin=X[:1])]).clip(0)
    centre = X.mean(axis=0)
    queries, X = queries - centre, X - centre
    return (squared_norms(queries)[:, None] + squared_norms(X) - 2 * product(queries, X.T)).clip(0)


def _squared_distance_blocks(queries: Any, X: Any, origin: Any) -> Iterator[tuple[slice, Array]]:
    """Yield consecutive slices of the `queries`, each with its squared distances to all rows of `X`.

    Dense rows are measured from a nearby `origin` (1, d), which avoids cancellation.
    """

    def moved(points: Any) -> Any:
        return points.astype(float) if sparse.issparse(points) else np.subtract(points, origin, dtype=float)

    is_one_square = queries is X and not sparse.issparse(X) and len(X) ** 2 <= _BLOCK_ENTRIES
    X = moved(X)
    norms = squared_norms(X)
    if is_one_square:  # whose symmetry saves half the work
        yield slice(0, len(X)), norms[:, None] + norms - 2 * gram(X)
        return
    for rows in blocks(queries.shape[0], max(1, _BLOCK_ENTRIES // len(norms))):
        block = moved(queries[rows])
        yield rows, squared_norms(block)[:, None] + norms - 2 * product(block, X.T)
