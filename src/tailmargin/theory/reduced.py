"""The expected-kernel predictor: the margin problem on c points, one for each class mean."""

import math

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.solver import solve_margin


def solve_reduced(gram: Array, adjustment: Adjustment, rho: float) -> tuple[Array, Array]:
    """Return `coef` (c, c) and `bias` (c,) for the Gram matrix `gram` (c, c) of the sample means.

    The weights are `w_k = Σ_i coef[i, k]·mean_i`. Scores differ by about `dim^-1/2` between classes, so the solution is
    carried to rounding error.
    """
    xi = np.diag(gram)
    labels = np.arange(len(gram))
    # The closed form below needs means that are orthogonal and not zero.
    if np.count_nonzero(gram) > len(gram) or not xi.all():
        fit = solve_margin(gram, labels, adjustment, rho, tol=1e-9)
        return fit.coef, fit.bias
    constraints = Constraints(labels, adjustment.margins, adjustment.temperatures)
    scores = constraints.all_tight()
    bias = (scores / xi).sum(axis=1) / ((1 / xi).sum() + rho)
    # If all constraints are tight at the optimum, each point's only positive coefficient is that of its own class.
    if math.isfinite(rho) and np.count_nonzero(scores > bias[:, None]) > len(xi):
        scores, bias = _release_slack(constraints, xi, rho, bias)
    coef = ((scores - bias[:, None]) / xi).T
    return coef, bias


def _release_slack(constraints: Constraints, xi: Array, rho: float, bias: Array) -> tuple[Array, Array]:
    """Return the optimal scores (c, c) and bias (c,) when some constraints are slack, starting from `bias`.

    Given the bias, orthogonal points decouple into projections. That leaves a piecewise quadratic in the bias,
    `rho ‖b‖² + Σ_i ‖project_i(b) - b‖²/xi_i`, which Newton's method minimises in finitely many steps.
    """
    t = constraints.temperatures

    def scores_and_gradient(b: Array) -> tuple[Array, Array]:
        scores = constraints.project(np.repeat(b[:, None], len(xi), axis=1))
        gradient = rho * b - ((scores - b[:, None]) / xi).sum(axis=1)
        return scores, gradient

    scores, gradient = scores_and_gradient(bias)
    for _ in range(200):
        tight = np.abs(scores - bias[:, None]) > 1e-14 * np.abs(bias[:, None])
        # Column i is the direction in which point i's tight scores can move together, with squared norm `1/xi_i`.
        free = tight * t / np.sqrt(np.maximum((tight * t**2).sum(axis=0), 1e-300) * xi)
        # No constraint sees a bias along t, so the solution has none; this term keeps the system regular there.
        regulariser = t @ t.T / (t**2).sum() / xi.mean()
        hessian = np.diag(rho + (tight / xi).sum(axis=1)) - free @ free.T + regulariser
        step = np.linalg.solve(hessian, -gradient)
        if np.abs(step).max() <= 1e-14 * np.abs(bias).max():
            break
        # Halve the step until it no longer overshoots the minimum along its line.
        slope = gradient @ step
        for _ in range(60):
            scores, gradient = scores_and_gradient(bias + step)
            if gradient @ step <= -1e-3 * slope:
                break
            step = step / 2
            slope = slope / 2
        bias = bias + step
    return scores, bias
