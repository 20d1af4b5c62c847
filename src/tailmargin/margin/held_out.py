"""Cross-validated scores of the margin predictor, from one factorisation of the whole kernel.

Leaving an example out is dropping its constraints. The kernel stays the same, so every fold shares its factorisation,
and the splitting iteration advances all folds in one matrix product.
"""

from collections.abc import Sequence

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.solver import solve_margin
from tailmargin.margin.splitting import RELAXATION, Anderson

_MOST_ITERATIONS = 200


def held_out_scores(
    kernel: KernelFactor, labels: Array, folds: Array, adjustments: Sequence[Adjustment], rho: float, tol: float = 1e-3
) -> Array:
    """Scores (N, c), before offsets. Those of fold `f` come from training on the rest with `adjustments[f]`.

    An example whose fold is negative is never left out, and its scores are NaN. `tol` is a rough relative gap.
    """
    c, rows = len(adjustments[0].margins), kernel.rows
    limits = [Constraints(labels, each.margins, each.temperatures) for each in adjustments]
    left_out = np.arange(len(limits))[:, None, None] == folds
    shift = max(kernel.scale - float(kernel.matrix.mean()), 1e-3 * kernel.scale)
    resolvent = kernel.resolvent(shift, np.float32)
    state = np.zeros((len(limits), c, rows))
    anderson, result = Anderson(state.size), np.full((rows, c), np.nan)
    for _ in range(_MOST_ITERATIONS if resolvent else 0):
        assert resolvent is not None
        scores = np.where(left_out, state, [each.project(part) for each, part in zip(limits, state)])
        coef = (scores - state) / shift
        mismatch = coef - resolvent((2 * scores - state).reshape(-1, rows), rho)[0].reshape(state.shape)
        residual = float(np.einsum("fkn,fkn->", mismatch, mismatch))
        if 4 * shift * residual <= tol * np.einsum("fkn,fkn->", coef, scores):
            result[folds >= 0] = scores[folds, :, np.arange(rows)][folds >= 0]
            return result
        state = anderson(state, RELAXATION * shift * mismatch, residual)
    # Splitting is slow on a nearly singular kernel, where the full solver has other methods.
    for fold, adjustment in enumerate(adjustments):
        out, kept = folds == fold, folds != fold
        fit = solve_margin(kernel.matrix[np.ix_(kept, kept)], labels[kept], adjustment, rho, kernel.ridge, tol=tol)
        result[out] = kernel.matrix[np.ix_(out, kept)] @ fit.coef + fit.bias
    return result
