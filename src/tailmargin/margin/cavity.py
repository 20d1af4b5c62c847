"""Every example's leave-one-out scores from one solution: Opper and Winther's cavity method, for several classes.

Leaving example `i` out lowers its score for class `k` by `V[i, k]·a[i, k]`, where `a` are the coefficients and `V` is
how freely that score moves while the other tight constraints hold. The tight set is taken as fixed, which overstates
the change by up to a tenth where few constraints are tight.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from tailmargin.checks import Array
from tailmargin.linalg import gram

_MOST_ROUNDS = 12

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
    """The same for the block `F[rows] @ F[rows].T`, from the rows' leverages. For many more rows than features."""
    parts = np.array_split(np.arange(len(rows)), 1 + len(rows) * F.shape[1] // 2**22)

    def weighted(part: Array) -> Array:
        return np.column_stack([F[rows[part]], np.full(len(part), constant**0.5)]) / np.sqrt(shifts[part, None])

    precision = np.eye(F.shape[1] + 1) + sum(gram(weighted(part).T) for part in parts)
    precision[np.diag_indices(len(precision))] *= 1 + 1e-13
    lower = lapack.dpotrf(precision, lower=1)[0]
    leverages = [
        (solve_triangular(lower, weighted(part).T, lower=True, check_finite=False) ** 2).sum(axis=0) for part in parts
    ]
    return shifts / np.maximum(1 - np.concatenate(leverages), 1e-14)
