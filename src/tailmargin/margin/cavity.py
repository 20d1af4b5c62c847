"""Every example's leave-one-out scores from one solution: Opper and Winther's cavity method, for several classes.

Leaving example `i` out lowers its score for class `k` by `V[i, k]·a[i, k]`, where `a` are the coefficients and `V` is
how freely that score moves while the other tight constraints hold. The tight set is taken as fixed, which overstates
the change by up to a tenth where few constraints are tight.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.margin.kernels import squared_norms

_MOST_ROUNDS = 12
_SINGLE_TRACE = 2e5  # up to which single precision keeps the identity in a matrix to about 1%

Variances = Callable[[Array, Array], Array]  # `1/diag(inverse(K[rows, rows] + 1/rho + diag(shifts)))`


def freedoms(tight: Any, temperatures: Array, ridges: Array, variances: Variances, spread: float) -> Array:
    """`V` at the entries of the sparse `tight` (N, c), which is in column order.

    `V[A, k] = variances(A, ridges + L) - L`, where `A` are the examples tight for class `k`. A constraint pins
    differences of scores, so an example holds one class's score only as firmly as its other tight classes hold theirs.
    That give is `L`, which depends on `V` in turn. It vanishes as far as the classes are tight on the same examples,
    whose scores then move as one: with two classes, or all constraints tight, `L = 0` is exact.
    """
    rows, sizes = tight.indices, np.diff(tight.indptr)
    pattern = sparse.csc_array((np.ones(len(rows)), rows, tight.indptr), shape=tight.shape)
    shared = pattern.T @ pattern - sparse.diags_array(sizes.astype(float))
    apart = (1 - (shared**2).sum(axis=1) / np.maximum(shared.sum(axis=1) * sizes, 1)) ** 2
    weights, floor = np.repeat(temperatures**2, sizes), 1e-10 * spread
    freedom = 0.3 * spread + ridges[rows]
    for done in range(_MOST_ROUNDS):
        firmness, before = weights / freedom, freedom.copy()
        others = np.maximum(np.bincount(rows, firmness)[rows] - firmness, 1e-6 * firmness)
        give = np.repeat(apart, sizes) * weights / others + floor
        for part in (slice(*ends) for ends in zip(tight.indptr, tight.indptr[1:]) if ends[1] > ends[0]):
            freedom[part] = np.maximum(variances(rows[part], ridges[rows[part]] + give[part]) - give[part], floor)
        if apart.max() < 0.01 or (done and np.abs(np.log(freedom / before)).mean() < 0.2):
            break
    return freedom


def kernel_variances(block: Array, constant: float, shifts: Array) -> Array:
    """`1/diag(inverse(block + constant + diag(shifts)))`, in single precision where that is accurate."""
    size = float(np.diag(block).mean()) + constant
    for dtype in (np.float32, np.float64):
        # The tiny constant keeps a narrow kernel out of the subnormal range, where arithmetic is slow.
        matrix = np.add(block, constant + 1e-14 * size, dtype=dtype)
        matrix[np.diag_indices(len(block))] += shifts
        factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (matrix,))
        lower, failed = factorise(matrix.T, lower=1, overwrite_a=1)
        if not failed:
            inverse = invert(lower, lower=1, overwrite_c=1)[0]
            variances = 1 / np.einsum("ij,ij->j", inverse, inverse).astype(float)
            if dtype is np.float64 or variances.min() > 1e-4 * size:
                return variances
    more = 10 * max(float(shifts.min()), 1e-15 * size)
    return kernel_variances(block, constant, shifts + more) - more


def feature_variances(F: Array, rows: Array, constant: float, shifts: Array) -> Array:
    """The same for the block `F[rows] @ F[rows].T`, from the rows' leverages. For more rows than features."""
    parts, size = list(blocks(len(rows), max(1, 2**22 // F.shape[1]))), F.shape[1] + 1
    trace = sum(((squared_norms(F[rows[part]]) + constant) / shifts[part]).sum() for part in parts)
    dtype = F.dtype if trace < _SINGLE_TRACE else np.dtype(float)
    add, solve = blas.get_blas_funcs(("syrk", "trsm"), dtype=dtype)

    def weighted(part: slice) -> Array:
        block = np.empty((part.stop - part.start, size), dtype)
        block[:, :-1], block[:, -1] = F[rows[part]], constant**0.5
        block *= shifts[part, None].astype(dtype) ** -0.5
        return block.T

    precision: Array = np.eye(size, dtype=dtype, order="F")
    for part in parts:
        precision = add(1.0, weighted(part), 1.0, precision, lower=1, overwrite_c=1)
    precision[np.diag_indices(size)] *= 1 + 1e-13
    lower = lapack.get_lapack_funcs("potrf", dtype=dtype)(precision, lower=1, overwrite_a=1)[0]
    leverages = [squared_norms(solve(1.0, lower, weighted(part), lower=1, overwrite_b=1).T) for part in parts]
    return shifts / np.maximum(1 - np.concatenate(leverages), 1e-14)
