"""The expected-kernel predictor: the margin problem on c points, one for each class mean."""

import math

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.solver import solve_margin


def solve_reduced(gram: Array, adjustment: Adjustment, rho: float) -> tuple[Array, Array]:
    """`coef` (c, c) and `bias`, where `w_k = Σ_i coef[i, k]·mean_i` and `gram` is the Gram matrix of the sample means.

    Scores differ by about `dim^-1/2` between classes, so the solution is carried to rounding error.
    """
    xi, labels = np.diag(gram), np.arange(len(gram))
    if np.count_nonzero(gram) > len(gram) or not xi.all():
        fit = solve_margin(gram, labels, adjustment, rho, tol=1e-9)
        return fit.coef, fit.bias
    constraints = Constraints(labels, adjustment.margins, adjustment.temperatures)
    scores = constraints.all_tight()
    bias = (scores / xi).sum(axis=1) / ((1 / xi).sum() + rho)
    if math.isfinite(rho) and np.count_nonzero(scores > bias[:, None]) > len(xi):
        scores, bias = _release_slack(constraints, xi, rho, bias)
    return ((scores - bias[:, None]) / xi).T, bias


def _release_slack(constraints: Constraints, xi: Array, rho: float, bias: Array) -> tuple[Array, Array]:
    """Given the bias, orthogonal points decouple into projections. That leaves a piecewise quadratic in the bias,
    `rho ‖b‖² + Σ_i ‖project_i(b) - b‖²/xi_i`, which Newton's method minimises in finitely many steps."""
    t = constraints.temperatures

    def evaluate(b: Array) -> tuple[Array, Array]:
        scores = constraints.project(np.repeat(b[:, None], len(xi), axis=1))
        return scores, rho * b - ((scores - b[:, None]) / xi).sum(axis=1)

    scores, gradient = evaluate(bias)
    for _ in range(200):
        moved = np.abs(scores - bias[:, None]) > 1e-14 * np.abs(bias[:, None])
        shifts = moved * t / np.sqrt(np.maximum((moved * t**2).sum(axis=0), 1e-300) * xi)
        # No constraint sees a bias along t, so the solution has none; the last term keeps the system regular there.
        hessian = np.diag(rho + (moved / xi).sum(axis=1)) - shifts @ shifts.T + t @ t.T / (t**2).sum() / xi.mean()
        step = np.linalg.solve(hessian, -gradient)
        if np.abs(step).max() <= 1e-14 * np.abs(bias).max():
            break
        slope = gradient @ step
        for _ in range(60):
            scores, gradient = evaluate(bias + step)
            if gradient @ step <= -1e-3 * slope:
                break
            step, slope = step / 2, slope / 2
        bias = bias + step
    return scores, bias
