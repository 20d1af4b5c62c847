"""Nearest neighbours by brute force, for dense and sparse rows alike."""

from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.linalg import blocks, product
from tailmargin.margin.kernels import squared_norms

_BLOCK_ENTRIES = 2**22


def nearest_rows(queries: Any, X: Any, count: int) -> tuple[Array, Array]:
    """Return the positions (n, count) of the rows of `X` nearest to each of n `queries`, and their distances.

    Both are in order of distance.
    """
    X = X.astype(float)
    queries = queries.astype(float)
    if not sparse.issparse(X):  # a nearby origin avoids cancellation
        origin = queries[0].copy()
        X -= origin
        queries -= origin
    norms = squared_norms(X)
    positions = []
    squared_distances = []
    for rows in blocks(queries.shape[0], max(1, _BLOCK_ENTRIES // len(norms))):
        squared = squared_norms(queries[rows])[:, None] + norms - 2 * product(queries[rows], X.T)
        nearest = np.argpartition(squared, count - 1, axis=1)[:, :count]
        squared = np.take_along_axis(squared, nearest, axis=1)
        order = squared.argsort(axis=1)
        positions.append(np.take_along_axis(nearest, order, axis=1))
        squared_distances.append(np.take_along_axis(squared, order, axis=1))
    return np.concatenate(positions), np.sqrt(np.maximum(np.concatenate(squared_distances), 0))
