"""Dense linear algebra on SciPy's BLAS.

NumPy and SciPy each bundle a BLAS with its own threads, and alternating between them makes the two pools fight for
the cores. Large products on a hot path therefore go through `matmul` here, not `@`.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_factor, cholesky, lapack
from threadpoolctl import ThreadpoolController

from tailmargin.checks import Array


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for matrices of either memory order, without copying them."""
    gemm = blas.sgemm if a.dtype == b.dtype == np.float32 else blas.dgemm
    flip_a, flip_b = a.flags.f_contiguous, b.flags.f_contiguous
    return gemm(1.0, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T


def product(a: Any, b: Any) -> Array:
    """`a @ b` as a dense array, where either may be sparse."""
    if not sparse.issparse(a) and not sparse.issparse(b):
        return matmul(a, b)
    result = a @ b
    return result.toarray() if sparse.issparse(result) else np.asarray(result)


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


def _shifted_columns(matrix: Array, part: slice, shift: float, dtype: type) -> Array:
    """The columns `part` of the symmetric `matrix + shift·I`, from the diagonal down."""
    rows: Array = np.empty((part.stop - part.start, len(matrix) - part.start), dtype)
    # The floor keeps a narrow RBF kernel out of the subnormal range, where arithmetic is slow.
    floor = float(np.diag(matrix)[part].min() + shift) * float(np.finfo(rows.dtype).eps) ** 2
    np.add(matrix[part, part.start :], floor, out=rows, casting="same_kind")
    np.fill_diagonal(rows, np.diag(matrix)[part] + shift)
    return rows.T


class Cholesky:
    """LAPACK's factor of `matrix + shift·I`, the accurate choice. Raises `LinAlgError` unless that is definite."""

    def __init__(self, matrix: Array, shift: float) -> None:
        work = np.empty(matrix.shape, order="F")
        for part in blocks(len(matrix), 256):
            work[part.start :, part] = _shifted_columns(matrix, part, shift, np.float64)
        self._lower = cho_factor(work, lower=True, overwrite_a=True, check_finite=False)[0]
        self.pivots = np.diag(self._lower) ** 2

    def solve(self, rows: Array) -> Array:
        return lapack.dpotrs(self._lower, rows.T, lower=1)[0].T


class PanelCholesky:
    """The same factor in panels, which take half the memory and make a solve a few matrix products.

    LAPACK's triangular solve is slow for a handful of right-hand sides, and the explicit inverse would triple the
    cost of the factorisation.
    """

    def __init__(self, matrix: Array, shift: float, dtype: type) -> None:
        self.dtype, self.pivots = dtype, np.empty(len(matrix))
        self._gemm, trsm = blas.get_blas_funcs(("gemm", "trsm"), dtype=dtype)
        invert = lapack.get_lapack_funcs("trtri", dtype=dtype)
        self._panels: list[tuple[slice, Array, Array]] = []
        parts = blocks(len(matrix), 192 if len(matrix) < 4000 else 384)
        waiting = [(part, _shifted_columns(matrix, part, shift, dtype)) for part in parts]
        while waiting:
            part, panel = waiting.pop(0)
            width = panel.shape[1]
            corner = cholesky(panel[:width], lower=True, check_finite=False)
            across = trsm(1.0, corner, panel[width:].T, lower=1) if waiting else panel[width:].T
            for later, columns in waiting:
                rest = across[:, later.start - part.stop :]
                self._gemm(-1.0, rest, rest[:, : columns.shape[1]], 1.0, columns, trans_a=1, overwrite_c=1)
            self.pivots[part] = np.diag(corner) ** 2
            self._panels.append((part, invert(corner, lower=1)[0], np.asfortranarray(across.T)))

    def solve(self, rows: Array) -> Array:
        """`rows @ inverse(L @ L.T)` for `rows` of shape (c, n)."""
        gemm = self._gemm
        x: Array = np.array(rows, dtype=self.dtype, order="F")
        for part, inverse, below in self._panels:
            x[:, part] = gemm(1.0, x[:, part], inverse, trans_b=1)
            if below.size:
                gemm(-1.0, x[:, part], below, 1.0, x[:, part.stop :], trans_b=1, overwrite_c=1)
        for part, inverse, below in reversed(self._panels):
            if below.size:
                gemm(-1.0, x[:, part.stop :], below, 1.0, x[:, part], overwrite_c=1)
            x[:, part] = gemm(1.0, x[:, part], inverse)
        return np.ascontiguousarray(x)
