"""Dense linear algebra on SciPy's BLAS.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between them makes the two pools fight for
the cores. Large products on a hot path therefore go through `matmul` here, not `@`.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from tailmargin.checks import Array


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for matrices of either memory order, without copying them."""
    gemm = blas.sgemm if a.dtype == b.dtype == np.float32 else blas.dgemm
    flip_a, flip_b = a.flags.f_contiguous, b.flags.f_contiguous
    return gemm(1.0, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T


def blocks(total: int, size: int) -> Iterator[slice]:
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def gram(X: Array) -> Array:
    """`X @ X.T` in double precision, exactly symmetric."""
    result = blas.dsyrk(1.0, np.ascontiguousarray(X, dtype=float).T, trans=1).T
    for rows in blocks(len(X), 256):
        result[rows, rows] += np.tril(result[rows, rows], -1).T
        result[rows, rows.stop :] = result[rows.stop :, rows].T
    return result


def pivoted_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """`F` (n, rank) with `F @ F.T` equal to `matrix` within `tolerance`, and the rows where `F` is triangular."""
    factor, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, lower=1)
    features = np.empty((len(matrix), rank))
    features[order - 1] = np.tril(factor[:, :rank])
    return features, order[:rank] - 1


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """For many small products, where waking a second thread costs more than it saves."""
    return _pools().limit(limits=1, user_api="blas")


class PanelCholesky:
    """A Cholesky factor cut into panels, so that a solve is a few matrix products.

    LAPACK's triangular solve is slow for a handful of right-hand sides, and the explicit inverse would triple the
    cost of the factorisation.
    """

    def __init__(self, lower: Array) -> None:
        self.dtype = lower.dtype
        self._gemm = blas.get_blas_funcs("gemm", (lower,))
        invert = lapack.get_lapack_funcs("trtri", (lower,))
        self._panels = [
            (part, invert(np.tril(lower[part, part]), lower=1)[0], np.asfortranarray(lower[part.stop :, part]))
            for part in blocks(len(lower), 192 if len(lower) < 4000 else 384)
        ]

    def solve(self, rows: Array) -> Array:
        """`rows @ inverse(L @ L.T)` for `rows` of shape (c, n)."""
        gemm, x = self._gemm, np.array(rows, dtype=self.dtype, order="F")
        for part, inverse, below in self._panels:
            x[:, part] = gemm(1.0, x[:, part], inverse, trans_b=1)
            if below.size:
                gemm(-1.0, x[:, part], below, 1.0, x[:, part.stop :], trans_b=1, overwrite_c=1)
        for part, inverse, below in reversed(self._panels):
            if below.size:
                gemm(-1.0, x[:, part.stop :], below, 1.0, x[:, part], overwrite_c=1)
            x[:, part] = gemm(1.0, x[:, part], inverse)
        return np.ascontiguousarray(x)
