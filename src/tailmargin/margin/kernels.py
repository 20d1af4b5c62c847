"""Linear and RBF kernels, and scoring in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array, fits_in_memory
from tailmargin.linalg import blocks, gram, matmul

_BLOCK_ENTRIES = 2**23
_BYTES_PER_ENTRY = 20  # the kernel in double precision and the solver's factors in single


def check_kernel_size(rows: int) -> None:
    fits_in_memory(
        f"A kernel on {rows:,} training examples",
        _BYTES_PER_ENTRY * rows**2,
        "Use fewer examples (dataset.n_max or dataset.counts on the command line).",
    )


def median_distance(X: Array) -> float:
    """Median distance between distinct points, on at most 2,000 evenly spaced rows. It is 1 if all coincide."""
    sample = np.asarray(X[np.linspace(0, len(X) - 1, min(len(X), 2000)).astype(int)], dtype=float)
    inner = gram(sample - sample[0])
    norms = np.diag(inner)
    squared = (norms[:, None] + norms - 2 * inner)[np.triu_indices(len(sample), 1)]
    squared = squared[squared > 1e-13 * norms.max()]
    return float(np.sqrt(np.median(squared))) if squared.size else 1.0


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel between any points and the training `points`: `exp(-‖x - x'‖² / (2 width²))`, or `x·x'` if
    `width` is None."""

    points: Array
    width: float | None = None

    def train(self) -> Array:
        check_kernel_size(len(self.points))
        centred = self._centred(self.points)
        matrix, norms = gram(centred), _squared_norms(centred)
        if self.width is not None:
            for rows in blocks(len(matrix), 256):
                self._exponentiate(matrix[rows], norms[rows], norms)
            np.fill_diagonal(matrix, 1.0)
        return matrix

    def test_blocks(self, X: Array) -> Iterator[Array]:
        """`k_test_train`, a few rows at a time."""
        centred = self._centred(self.points)
        norms = _squared_norms(centred)
        for rows in blocks(len(X), max(1, _BLOCK_ENTRIES // max(centred.shape))):
            queries = self._centred(X[rows])
            block = matmul(queries, centred.T)
            if self.width is not None:
                self._exponentiate(block, _squared_norms(queries), norms)
            yield block

    def scores(self, X: Array, coef: Array) -> Array:
        """`k_test_train @ coef`."""
        if self.width is None:
            return linear_scores(X, matmul(self._centred(self.points).T, coef))
        return np.concatenate([matmul(block, coef) for block in self.test_blocks(X)])

    def _centred(self, X: Array) -> Array:
        # Distances do not depend on the origin, and a nearby one avoids cancellation.
        return np.subtract(X, 0.0 if self.width is None else self.points[0], dtype=float)

    def _exponentiate(self, inner: Array, row_norms: Array, column_norms: Array) -> None:
        assert self.width is not None
        inner -= (row_norms[:, None] + column_norms) / 2
        np.minimum(inner, 0, out=inner)
        inner /= self.width**2
        np.exp(inner, out=inner)


def linear_scores(X: Array, weights: Array) -> Array:
    size = max(1, _BLOCK_ENTRIES // X.shape[1])
    return np.concatenate([matmul(np.asarray(X[rows], dtype=float), weights) for rows in blocks(len(X), size)])


def _squared_norms(X: Array) -> Array:
    return np.einsum("ij,ij->i", X, X)
