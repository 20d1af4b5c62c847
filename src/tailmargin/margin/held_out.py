"""Cross-validated scores of the margin predictor, from one factorisation of the whole kernel.

Leaving an example out is dropping its constraints. The kernel stays the same, so every fold shares its factorisation,
and the splitting iteration advances all folds in one matrix product.
"""

from collections.abc import Sequence

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.solver import solve_margin
from tailmargin.margin.splitting import RELAXATION, Anderson

_MOST_ITERATIONS = 200


def held_out_scores(
    kernel: KernelFactor, labels: Array, folds: Array, adjustments: Sequence[Adjustment], rho: float, tol: float = 1e-3
) -> Array:
    """Scores (N, c), before offsets. Those of fold `f` come from training on the rest with `adjustments[f]`.

    An example whose fold is -1 is never left out. It gets the scores of an imagined classmate, which is as far from it
    as classmates are elsewhere. `tol` is a rough relative gap.
    """
    left_out = np.arange(len(adjustments))[:, None] == folds
    arguments = kernel, labels, left_out, adjustments, rho, tol
    scores, coef = _all_at_once(*arguments) or _one_by_one(*arguments)
    result = scores[folds, :, np.arange(kernel.rows)]
    if (kept := folds < 0).any():
        result[kept] = (scores - coef * _self_similarity(kernel, labels)).mean(axis=0).T[kept]
    return result


def _all_at_once(
    kernel: KernelFactor, labels: Array, left_out: Array, adjustments: Sequence[Adjustment], rho: float, tol: float
) -> tuple[Array, Array] | None:
    """Scores and coefficients (folds, c, N), or None on a kernel too nearly singular for splitting."""
    limits = [Constraints(labels, each.margins, each.temperatures) for each in adjustments]
    shift = max(kernel.scale - float(kernel.matrix.mean()), 1e-3 * kernel.scale)
    if (resolvent := kernel.resolvent(shift, np.float32)) is None:
        return None
    state = np.zeros((len(limits), *limits[0].shape))
    anderson = Anderson(state.size)
    for _ in range(_MOST_ITERATIONS):
        scores = np.where(left_out[:, None], state, [each.project(part) for each, part in zip(limits, state)])
        coef = (scores - state) / shift
        mismatch = coef - resolvent((2 * scores - state).reshape(-1, kernel.rows), rho)[0].reshape(state.shape)
        residual = float(np.einsum("fkn,fkn->", mismatch, mismatch))
        if 4 * shift * residual <= tol * np.einsum("fkn,fkn->", coef, scores):
            return scores, coef
        state = anderson(state, RELAXATION * shift * mismatch, residual)
    return None


def _one_by_one(
    kernel: KernelFactor, labels: Array, left_out: Array, adjustments: Sequence[Adjustment], rho: float, tol: float
) -> tuple[Array, Array]:
    scores, coef = np.zeros((2, len(adjustments), labels.max() + 1, kernel.rows))
    for fold, (kept, adjustment) in enumerate(zip(~left_out, adjustments)):
        fit = solve_margin(kernel.matrix[np.ix_(kept, kept)], labels[kept], adjustment, rho, kernel.ridge, tol=tol)
        coef[fold][:, kept] = fit.coef.T
        scores[fold] = kernel.apply(coef[fold]) + fit.bias[:, None]
    return scores, coef


def _self_similarity(kernel: KernelFactor, labels: Array) -> float:
    """How much larger an example's kernel value is with itself than with a classmate, on average."""
    counts = np.bincount(labels)
    sums = matmul(kernel.matrix, np.eye(len(counts))[labels])[np.arange(kernel.rows), labels] - np.diag(kernel.matrix)
    mates = counts[labels] - 1
    return float((kernel.diagonal - sums / np.maximum(mates, 1))[mates > 0].mean())
