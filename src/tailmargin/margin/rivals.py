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
from tailmargin.margin.features import FeatureSolver, corrections, settle
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.splitting import RELAXATION, Anderson
from tailmargin.sampling import capped, drawn

_RANK = 500  # of the rough solve that finds the first rivals
_ROUNDS = 6
_STEPS = 40  # of splitting, in one round
_ADDED = 10  # the most rivals that one round gives an example


def solve_on_rivals(
    K: Array, labels: Array, adjustment: Adjustment, rho: float, ridge: float, tol: float
) -> MarginFit | None:
    """Return a converged fit, or None if the rivals are too many or `tol` is not reached.

    It works in single precision, and checks the gap in double.
    """
    margins, t = adjustment.margins, adjustment.temperatures
    classes = len(margins)
    every = np.arange(len(K))
    shift = max(float(np.diag(K).mean() - K[:: 1 + len(K) // 200].mean()), ridge)
    train_scores, dual = _rough_scores(K, labels, adjustment, rho, ridge)
    state = train_scores - shift * dual.toarray()
    chosen = np.zeros((len(K), classes), dtype=bool)
    chosen[every, labels] = True
    steps = 0
    for round_ in range(_ROUNDS):
        # Above 0, a constraint is violated.
        excess = (train_scores / t - (train_scores / t)[every, labels][:, None]) / margins[labels, None] + 1
        nearest = np.argpartition(np.where(chosen, np.inf, -excess), _ADDED, axis=1)[:, :_ADDED]
        chosen[every[:, None], nearest] |= np.take_along_axis(excess, nearest, axis=1) > (-0.03 if round_ else -0.1)
        if (chosen.sum(axis=0, dtype=float) ** 3).sum() > len(K) ** 3:  # dearer than factorising the whole kernel
            return None
        columns, rows = np.nonzero(chosen.T)
        inverses = [_inverse(K, rows[columns == k], 1 / rho, ridge + shift) for k in range(classes)]
        coef, smooth, taken = _split(state[rows, columns], rows, columns, labels, adjustment, inverses, shift, tol)
        steps += taken

        # The projection's coefficients are multipliers. The resolvent's give far better scores.
        dual = sparse.csr_array((coef, (rows, columns)), shape=chosen.shape)
        dual.eliminate_zeros()
        weights = sparse.csr_array((smooth, (rows, columns)), shape=chosen.shape)
        bias = weights.sum(axis=0) / rho
        scores = (weights.T @ K).T + bias
        dual_scores = (dual.T @ K).T + dual.sum(axis=0) / rho

        slack = (corrections(scores, labels, margins, t)[2] ** 2).sum() / ridge
        objective = float((smooth * scores[rows, columns]).sum() + slack)
        own = columns == labels[rows]
        norm = float((coef * (dual_scores[rows, columns] + ridge * coef)).sum())
        bound = float((coef[own] * (margins * t)[columns[own]]).sum()) ** 2 / norm
        gap = abs(1 - bound / objective)
        if gap <= tol:
            return MarginFit(weights.toarray(), bias, objective, gap, True, steps, dual)
        state = scores + (ridge - shift) * dual.toarray()
        train_scores = scores + ridge * dual.toarray()
    return None


def _rough_scores(K: Array, labels: Array, adjustment: Adjustment, rho: float, ridge: float) -> tuple[Array, Any]:
    """Return the training scores and dual coefficients (N, c) under a low-rank kernel, which show the rivals."""
    landmarks = np.flatnonzero(drawn(labels, capped(np.bincount(labels), _RANK)))
    factor, pivots = pivoted_cholesky(K[np.ix_(landmarks, landmarks)], 1e-6 * K[landmarks, landmarks].mean())
    F = solve_triangular(factor[pivots], K[landmarks[pivots]], lower=True).T.astype(np.float32, order="C")
    ridges = ridge + np.maximum(np.diag(K) - (F**2).sum(axis=1), 0)
    rough = FeatureSolver(F, labels, ridges).solve(adjustment, rho, 0.03)
    return matmul(F, rough.coef) + rough.bias + ridges[:, None] * rough.dual.toarray(), rough.dual


def _inverse(K: Array, rows: Array, constant: float, shift: float) -> Array:
    """Return the lower triangle of the inverse of `K[rows, rows] + constant + shift·I`."""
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
    """Do what `solve_by_splitting` does, on only the scores at `rows` and `columns`.

    Return the projection's coefficients and the resolvent's, one for each of those scores, and the steps taken.
    """
    t = adjustment.temperatures
    is_own = columns == labels[rows]
    own = np.flatnonzero(is_own)[np.argsort(rows[is_own])]
    rivals = np.flatnonzero(~is_own)
    class_ends = np.cumsum([len(each) for each in inverses])[:-1]
    anderson = Anderson(len(state))
    for step in range(1, _STEPS + 1):  # noqa: B007
        scaled = state / t[columns]
        floor = scaled[own] - adjustment.margins[labels]
        level, above = settle(floor, t[labels] ** 2, rows[rivals], scaled[rivals], t[columns[rivals]] ** 2)
        change = np.zeros(len(state))
        change[own] = level - floor
        change[rivals[above]] = level[rows[rivals[above]]] - scaled[rivals[above]]
        scores = state + change * t[columns]
        coef = change * t[columns] / shift
        parts = np.split((2 * scores - state).astype(np.float32), class_ends)
        resolved = [blas.ssymv(1.0, inverse, part, lower=1) for inverse, part in zip(inverses, parts)]
        mismatch = coef - np.concatenate(resolved)
        residual = float((mismatch**2).sum())
        if 4 * shift * residual <= 0.01 * tol * (coef * scores).sum():
            break
        state = anderson(state, RELAXATION * shift * mismatch, residual)
    return coef, coef - mismatch, step
