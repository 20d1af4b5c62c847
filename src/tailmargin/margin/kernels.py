"""Linear and RBF kernels, and scoring in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array, fits_in_memory
from tailmargin.linalg import blocks, gram, matmul, product

_BLOCK_ENTRIES = 2**23
_BYTES_PER_ENTRY = 20  # the kernel in double precision and the solver's factors in single


def check_kernel_size(
    rows: int, fix: str = "Use fewer examples, or the exact solver with a low rank and a ridge."
) -> None:
    fits_in_memory(
        f"A kernel on {rows:,} training examples",
        _BYTES_PER_ENTRY * rows**2,
        fix,
    )


def median_distance(X: Any) -> float:
    """Median distance between distinct points, on at most 2,000 evenly spaced rows. It is 1 if all coincide."""
    sample = X[np.linspace(0, X.shape[0] - 1, min(X.shape[0], 2000)).astype(int)].astype(float)
    inner = product(sample, sample.T) if sparse.issparse(X) else gram(sample - sample[0])
    norms = np.diag(inner)
    squared = (norms[:, None] + norms - 2 * inner)[np.triu_indices(len(inner), 1)]
    squared = squared[squared > 1e-13 * norms.max()]
    return float(np.sqrt(np.median(squared))) if squared.size else 1.0


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel between any points and the training `points`: `exp(-‖x - x'‖² / (2 width²))`, or `x·x'` if
    `width` is None."""

    points: Any
    width: float | None = None

    def train(self) -> Array:
        check_kernel_size(self.points.shape[0])
        centred = self._centred(self.points)
        matrix, norms = (
            product(centred, centred.T) if sparse.issparse(centred) else gram(centred),
            squared_norms(centred),
        )
        if self.width is not None:
            for rows in blocks(len(matrix), 256):
                self._exponentiate(matrix[rows], norms[rows], norms)
            np.fill_diagonal(matrix, 1.0)
        return matrix

    def test_blocks(self, X: Any) -> Iterator[Array]:
        """`k_test_train`, a few rows at a time."""
        centred = self._centred(self.points)
        norms = squared_norms(centred)
        for rows in blocks(
            X.shape[0], max(1, _BLOCK_ENTRIES // (len(norms) if sparse.issparse(centred) else max(centred.shape)))
        ):
            queries = self._centred(X[rows])
            block = product(queries, centred.T)
            if self.width is not None:
                self._exponentiate(block, squared_norms(queries), norms)
            yield block

    def scores(self, X: Array, coef: Array) -> Array:
        """`k_test_train @ coef`."""
        if self.width is None:
            return linear_scores(X, product(self._centred(self.points).T, coef))
        return np.concatenate([matmul(block, coef) for block in self.test_blocks(X)])

    def _centred(self, X: Any) -> Any:
        if sparse.issparse(self.points):
            return X.astype(float)
        # Distances do not depend on the origin, and a nearby one avoids cancellation.
        return np.subtract(
            X.toarray() if sparse.issparse(X) else X, 0.0 if self.width is None else self.points[0], dtype=float
        )

    def _exponentiate(self, inner: Array, row_norms: Array, column_norms: Array) -> None:
        assert self.width is not None
        inner -= (row_norms[:, None] + column_norms) / 2
        np.minimum(inner, 0, out=inner)
        inner /= self.width**2
        np.exp(inner, out=inner)


def linear_scores(X: Any, weights: Array, dtype: type = np.float64) -> Array:
    scores: Array = np.empty((X.shape[0], weights.shape[1]), dtype)
    for rows in blocks(len(scores), max(64, _BLOCK_ENTRIES // max(weights.shape))):
        scores[rows] = product(X[rows].astype(float, copy=False), weights)
    return scores


def squared_norms(X: Any) -> Array:
    return ((X**2).sum(axis=1) if sparse.issparse(X) else np.einsum("ij,ij->i", X, X)).astype(float)
