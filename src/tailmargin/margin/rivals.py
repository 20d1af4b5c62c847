"""The margin problem with a ridge and many classes, on the few rivals that each example has.

A class's coefficients are zero outside its own examples and those it rivals. Restricted to these, the kernel is one
small block for each class, so splitting needs no factorisation of the whole. Violated constraints then join the set.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack, solve_triangular

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.linalg import matmul, pivoted_cholesky
from tailmargin.margin.features import FeatureSolver, Solution, corrections, settle
from tailmargin.margin.splitting import RELAXATION, Anderson
from tailmargin.sampling import capped, drawn

_RANK = 500
_ROUNDS, _STEPS, _ADDED = 6, 40, 10


def solve_on_rivals(
    K: Array, labels: Array, adjustment: Adjustment, rho: float, ridge: float, tol: float
) -> Solution | None:
    """In single precision, with the gap checked in double. None if the rivals are too many, or `tol` is not reached."""
    margins, t, c = adjustment.margins, adjustment.temperatures, len(adjustment.margins)
    shift, every = max(float(np.diag(K).mean() - K[:: 1 + len(K) // 200].mean()), ridge), np.arange(len(K))
    rough, dual = _rough_scores(K, labels, adjustment, rho, ridge)
    chosen, steps = np.zeros((len(K), c), dtype=bool), 0
    chosen[every, labels], trained, state = True, rough, rough - shift * dual.toarray()
    for round_ in range(_ROUNDS):
        # Above 0, a constraint is violated.
        excess = (trained / t - (trained / t)[every, labels][:, None]) / margins[labels, None] + 1
        nearest = np.argpartition(np.where(chosen, np.inf, -excess), _ADDED, axis=1)[:, :_ADDED]
        chosen[every[:, None], nearest] |= np.take_along_axis(excess, nearest, axis=1) > (-0.03 if round_ else -0.1)
        if (chosen.sum(axis=0, dtype=float) ** 3).sum() > len(K) ** 3:
            return None
        columns, rows = np.nonzero(chosen.T)
        inverses = [_inverse(K, rows[columns == k], 1 / rho, ridge + shift) for k in range(c)]
        coef, smooth, taken = _split(state[rows, columns], rows, columns, labels, adjustment, inverses, shift, tol)
        # The projection's coefficients are multipliers. The resolvent's give far better scores.
        dual, weights = (sparse.csr_array((each, (rows, columns)), shape=chosen.shape) for each in (coef, smooth))
        dual.eliminate_zeros()
        bias, steps, own = weights.sum(axis=0) / rho, steps + taken, columns == labels[rows]
        scores, dual_scores = ((each.T @ K).T + each.sum(axis=0) / rho for each in (weights, dual))
        objective = float(
            (smooth * scores[rows, columns]).sum() + (corrections(scores, labels, margins, t)[2] ** 2).sum() / ridge
        )
        norm = float((coef * (dual_scores[rows, columns] + ridge * coef)).sum())
        bound = float((coef[own] * (margins * t)[columns[own]]).sum()) ** 2 / norm
        if (gap := abs(1 - bound / objective)) <= tol:
            return Solution(weights.toarray(), bias, dual, objective, gap, True, steps)
        state = scores + (ridge - shift) * dual.toarray()
        trained = scores + ridge * dual.toarray()
    return None


def _rough_scores(K: Array, labels: Array, adjustment: Adjustment, rho: float, ridge: float) -> tuple[Array, Any]:
    """The training scores and coefficients under a low-rank kernel, which show the rivals that matter."""
    landmarks = np.flatnonzero(drawn(labels, capped(np.bincount(labels), _RANK)))
    factor, pivots = pivoted_cholesky(K[np.ix_(landmarks, landmarks)], 1e-6 * K[landmarks, landmarks].mean())
    F = solve_triangular(factor[pivots], K[landmarks[pivots]], lower=True).T.astype(np.float32, order="C")
    ridges = ridge + np.maximum(np.diag(K) - (F**2).sum(axis=1), 0)
    rough = FeatureSolver(F, labels, ridges).solve(adjustment, rho, 0.03)
    return matmul(F, rough.weights) + rough.bias + ridges[:, None] * rough.dual.toarray(), rough.dual


def _inverse(K: Array, rows: Array, constant: float, shift: float) -> Array:
    """Its lower triangle."""
    block = np.add(K[np.ix_(rows, rows)], constant + 1e-14 * shift, dtype=np.float32)
    block[np.diag_indices(len(rows))] += shift
    return lapack.spotri(lapack.spotrf(block.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]


def _split(
    state: Array,
    rows: Array,
    columns: Array,
    labels: Array,
    adjustment: Adjustment,
    inverses: list[Array],
    shift: float,
    tol: float,
) -> tuple[Array, Array, int]:
    """`solve_by_splitting` on the scores at `rows` and `columns`. Returns both sides' coefficients."""
    t, own, anderson = adjustment.temperatures, columns == labels[rows], Anderson(len(state))
    ends, rivals = np.cumsum([len(each) for each in inverses])[:-1], np.flatnonzero(~own)
    mine = np.flatnonzero(own)[np.argsort(rows[own])]
    for step in range(1, _STEPS + 1):  # noqa: B007
        scaled, change = state / t[columns], np.zeros(len(state))
        floor = scaled[mine] - adjustment.margins[labels]
        level, above = settle(floor, t[labels] ** 2, rows[rivals], scaled[rivals], t[columns[rivals]] ** 2)
        change[mine], change[rivals[above]] = level - floor, level[rows[rivals[above]]] - scaled[rivals[above]]
        scores, coef = state + change * t[columns], change * t[columns] / shift
        parts = np.split((2 * scores - state).astype(np.float32), ends)
        mismatch = coef - np.concatenate(
            [blas.ssymv(1.0, inverse, part, lower=1) for inverse, part in zip(inverses, parts)]
        )
        residual = float((mismatch**2).sum())
        if 4 * shift * residual <= 0.01 * tol * (coef * scores).sum():
            break
        state = anderson(state, RELAXATION * shift * mismatch, residual)
    return coef, coef - mismatch, step
