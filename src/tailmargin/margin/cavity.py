"""Every example's leave-one-out scores from one solution: Opper and Winther's cavity method, for several classes.

Leaving example `i` out lowers its score for class `k` by `V[i, k]·a[i, k]`, where `a` are the coefficients and `V` is
how freely that score moves while the other tight constraints hold. The tight set is taken as fixed, which overstates
the change by up to a tenth where few constraints are tight.
"""

import numpy as np
from scipy.linalg import lapack

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.margin.held_out import self_similarity
from tailmargin.margin.solver import MarginFit

_MOST_ROUNDS = 12


def cavity_scores(
    K: Array, labels: Array, fit: MarginFit, temperatures: Array, rho: float, ridge: float, first: Array
) -> Array:
    """Scores (N, c) before offsets. `first[i]` is the first copy of row `i`; copies are left out together.

    The only example of a class gets the scores of an imagined classmate, as in `held_out_scores`.
    """
    assert fit._dual is not None
    coef, copies = np.zeros(fit.coef.shape), np.bincount(first, minlength=len(K))
    np.add.at(coef, first, fit._dual)
    ridges = ridge / np.maximum(copies, 1)
    freedom = _freedom(K, np.abs(coef) > 1e-9 * np.abs(coef).max(), temperatures**2, rho, ridges)
    if (lone := np.bincount(labels, copies > 0)[labels] == 1).any() and not lone.all():
        freedom[lone] = self_similarity(K, labels, ridge)
    return (matmul(K, fit.coef) + fit.bias + (ridges[:, None] - freedom) * coef)[first]


def _freedom(K: Array, tight: Array, weights: Array, rho: float, ridges: Array) -> Array:
    """`V[A, k] = 1/diag(inverse(K[A, A] + 1/rho + diag(L))) - L`, where `A` are the examples tight for class `k`.

    A constraint pins differences of scores, so an example holds one class's score only as firmly as its other tight
    classes hold theirs. That give is `L`, which depends on `V` in turn. It vanishes as far as the classes are tight on
    the same examples, whose scores then move as one: with two classes, or all constraints tight, `L = 0` is exact.
    """
    own = np.diag(K) + ridges
    floor = 1e-10 * (own.mean() + 1 / rho)
    freedom = np.where(tight, 0.3 * max(own.mean() - K.mean(), floor), np.inf)
    together = matmul(tight.T.astype(float), tight.astype(float))
    sizes, together = np.diag(together), together * (1 - np.eye(len(together)))
    apart = (1 - (together**2).sum(axis=1) / np.maximum(together.sum(axis=1) * sizes, 1)) ** 2
    for done in range(_MOST_ROUNDS):
        firmness, before = weights / freedom, freedom[tight]
        give = (
            apart * weights / np.maximum(firmness.sum(axis=1, keepdims=True) - firmness, 1e-6 * firmness + 1e-300)
            + floor
        )
        for k in np.flatnonzero(tight.any(axis=0)):
            rows = np.flatnonzero(tight[:, k])
            conditional = _conditional_variances(K, rows, 1 / rho, ridges[rows] + give[rows, k])
            freedom[rows, k] = np.maximum(conditional - give[rows, k], floor)
        if apart.max() < 0.01 or (done and np.abs(np.log(freedom[tight] / before)).mean() < 0.2):
            break
    return np.where(tight, freedom, 0)


def _conditional_variances(K: Array, rows: Array, constant: float, shifts: Array) -> Array:
    """`1/diag(inverse(K[rows, rows] + constant + diag(shifts)))`, in single precision where that is accurate."""
    size = K[rows, rows].mean() + constant
    for dtype in (np.float32, np.float64):
        # The tiny constant keeps a narrow kernel out of the subnormal range, where arithmetic is slow.
        block = np.add(K[np.ix_(rows, rows)], constant + 1e-14 * size, dtype=dtype)
        block[np.diag_indices(len(rows))] += shifts
        factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (block,))
        lower, failed = factorise(block.T, lower=1, overwrite_a=1)
        if not failed:
            inverse = invert(lower, lower=1, overwrite_c=1)[0]
            variances = 1 / np.einsum("ij,ij->j", inverse, inverse).astype(float)
            if dtype is np.float64 or variances.min() > 1e-4 * size:
                return variances
    return _conditional_variances(K, rows, constant, shifts + 10 * shifts.min()) - 10 * shifts.min()
