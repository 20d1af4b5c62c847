"""Linear and RBF kernels, and scoring in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array, fits_in_memory
from tailmargin.linalg import blocks, gram, matmul, product

_BLOCK_ENTRIES = 2**23  # the most entries that a temporary matrix holds while scoring
_BYTES_PER_ENTRY = 20  # the kernel in double precision and the solver's factors in single
MEDIAN_SAMPLE_ROWS = 2000


def check_kernel_size(
    rows: int, fix: str = "Use fewer examples, or the exact solver with a low rank and a ridge."
) -> None:
    """Raise an error that suggests `fix` if a kernel on `rows` examples would not fit in memory."""
    fits_in_memory(f"A kernel on {rows:,} training examples", _BYTES_PER_ENTRY * rows**2, fix)


def median_distance(X: Any) -> float:
    """Return the median distance between distinct points, or 1 if all coincide.

    It is measured on at most `MEDIAN_SAMPLE_ROWS` evenly spaced rows of `X`.
    """
    rows = np.linspace(0, X.shape[0] - 1, min(X.shape[0], MEDIAN_SAMPLE_ROWS)).astype(int)
    sample = X[rows].astype(float)
    inner = product(sample, sample.T) if sparse.issparse(X) else gram(sample - sample[0])
    norms = np.diag(inner)
    squared_distances = (norms[:, None] + norms - 2 * inner)[np.triu_indices(len(inner), 1)]
    squared_distances = squared_distances[squared_distances > 1e-13 * norms.max()]
    if not squared_distances.size:
        return 1.0
    return float(np.sqrt(np.median(squared_distances)))


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel between any points and the training `points` (N, d), which are dense or sparse.

    It is `exp(-‖x - x'‖² / (2 width²))`, or `x·x'` if `width` is None. Its values have this `dtype`.
    """

    points: Any
    width: float | None = None
    dtype: type = np.float64

    def train(self) -> Array:
        """Return the kernel matrix (N, N) of the training points."""
        check_kernel_size(self.points.shape[0])
        centred = self._centred(self.points)
        matrix = product(centred, centred.T) if sparse.issparse(centred) else gram(centred)
        norms = squared_norms(centred)
        if self.width is not None:
            for rows in blocks(len(matrix), 256):
                self._exponentiate(matrix[rows], norms[rows], norms)
            np.fill_diagonal(matrix, 1.0)
        return matrix

    def test_blocks(self, X: Any) -> Iterator[Array]:
        """Yield the kernel (n, N) between `X` (n, d) and the training points, a few rows at a time."""
        centred = self._centred(self.points)
        norms = squared_norms(centred)
        # A test point takes N kernel values and, if it is dense, a copy of its d features.
        entries_per_row = len(norms) if sparse.issparse(centred) else max(centred.shape)
        for rows in blocks(X.shape[0], max(1, _BLOCK_ENTRIES // entries_per_row)):
            queries = self._centred(X[rows])
            block = product(queries, centred.T)
            if self.width is not None:
                self._exponentiate(block, squared_norms(queries), norms)
            yield block

    def scores(self, X: Array, coef: Array) -> Array:
        """Return the scores (n, c) of the points `X` (n, d): their kernel values times `coef` (N, c)."""
        if self.width is None:
            weights = product(self._centred(self.points).T, coef)
            return linear_scores(X, weights)
        return np.concatenate([matmul(block, coef) for block in self.test_blocks(X)])

    def _centred(self, X: Any) -> Any:
        """Return `X` in the kernel's precision. For an RBF kernel on dense points, the first is the origin."""
        if sparse.issparse(self.points):
            return X.astype(self.dtype)
        dense = X.toarray() if sparse.issparse(X) else X
        # Distances do not depend on the origin, and a nearby one avoids cancellation.
        origin = 0.0 if self.width is None else self.points[0]
        return np.subtract(dense, origin, dtype=self.dtype)

    def _exponentiate(self, inner: Array, row_norms: Array, column_norms: Array) -> None:
        """Turn the inner products `inner` into RBF kernel values in place, given the points' squared norms."""
        assert self.width is not None
        inner -= (row_norms / 2).astype(inner.dtype)[:, None] + (column_norms / 2).astype(inner.dtype)
        np.minimum(inner, 0, out=inner)
        inner /= self.width**2
        np.exp(inner, out=inner)


def linear_scores(X: Any, weights: Array, dtype: type = np.float64) -> Array:
    """Return `X @ weights` (n, c) as `dtype`, computed in double precision a few rows at a time."""
    scores: Array = np.empty((X.shape[0], weights.shape[1]), dtype)
    for rows in blocks(len(scores), max(64, _BLOCK_ENTRIES // max(weights.shape))):
        scores[rows] = product(X[rows].astype(float, copy=False), weights)
    return scores


def squared_norms(X: Any) -> Array:
    """Return the squared norm (n,) of each row of the dense or sparse `X` (n, d)."""
    if sparse.issparse(X):
        return (X**2).sum(axis=1).astype(float)
    return np.einsum("ij,ij->i", X, X).astype(float)
