"""The margin problem without each of several folds, from one factorisation of the whole kernel.

Leaving an example out is dropping its constraints. The kernel stays the same, so every fold shares its factorisation,
and the splitting iteration advances all folds in one matrix product.
"""

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.solver import solve_margin
from tailmargin.margin.splitting import RELAXATION, Anderson

_MOST_ITERATIONS = 200


def solve_folds(
    kernel: KernelFactor, labels: Array, folds: Array, adjustment: Adjustment, rho: float, tol: float
) -> tuple[Array, Array]:
    """Return the scores and the coefficients (folds, c, N) of all examples, from training without each fold in turn.

    `folds` (N,) are numbered from 0, and -1 is never left out. `tol` is a rough relative gap.
    """
    left_out = np.arange(folds.max() + 1)[:, None] == folds
    arguments = kernel, labels, left_out, adjustment, rho, tol
    return _all_at_once(*arguments) or _one_by_one(*arguments)


def _all_at_once(
    kernel: KernelFactor, labels: Array, left_out: Array, adjustment: Adjustment, rho: float, tol: float
) -> tuple[Array, Array] | None:
    """Return what `solve_folds` does, or None on a kernel that is too nearly singular for splitting."""
    constraints = Constraints(labels, adjustment.margins, adjustment.temperatures)
    shift = max(kernel.scale - float(kernel.matrix.mean()), 1e-3 * kernel.scale)
    resolvent = kernel.resolvent(shift, np.float32)
    if resolvent is None:
        return None
    state = np.zeros((len(left_out), *constraints.shape))
    anderson = Anderson(state.size)
    for _ in range(_MOST_ITERATIONS):
        scores = np.where(left_out[:, None], state, [constraints.project(part) for part in state])
        coef = (scores - state) / shift
        mismatch = coef - resolvent((2 * scores - state).reshape(-1, kernel.rows), rho)[0].reshape(state.shape)
        residual = float(np.einsum("fkn,fkn->", mismatch, mismatch))
        if 4 * shift * residual <= tol * np.einsum("fkn,fkn->", coef, scores):
            return scores, coef
        state = anderson(state, RELAXATION * shift * mismatch, residual)
    return None


def _one_by_one(
    kernel: KernelFactor, labels: Array, left_out: Array, adjustment: Adjustment, rho: float, tol: float
) -> tuple[Array, Array]:
    scores, coef = np.zeros((2, len(left_out), labels.max() + 1, kernel.rows))
    for fold, kept in enumerate(~left_out):
        fit = solve_margin(kernel.matrix[np.ix_(kept, kept)], labels[kept], adjustment, rho, kernel.ridge, tol=tol)
        coef[fold][:, kept] = fit.coef.T
        scores[fold] = kernel.apply(coef[fold]) + fit.bias[:, None]
    return scores, coef
