"""The exact solution when few constraints are slack, as is usual in high dimension."""

import numpy as np
from scipy.linalg import lapack

from tailmargin.linalg import matmul
from tailmargin.margin.certificate import Certificate

_MAX_SLACK_CONSTRAINTS = 700
_MAX_ROUNDS = 12


def solve_by_pivoting(best: Certificate) -> None:
    """Start with every constraint tight, and release those whose multiplier has the wrong sign.

    Slacks `s` move the scaled scores by `-s` and the multipliers by `Q s`, where
    `Q[(k, i), (l, j)] = P[k, l]·inverse(K + 1/rho)[i, j]` and `P` centres with the weights `t²`. Each round solves for
    the slacks that zero the released multipliers. `best` receives the solution if one is found.
    """
    constraints = best.constraints
    inverse = best.kernel.inverse
    temperatures = constraints.temperatures
    tight_coef, tight_bias = inverse(constraints.all_tight(), best.rho)
    tight_multipliers = -tight_coef * temperatures
    tight_multipliers[constraints.own] = np.inf  # A point has no constraint against its own class.
    released = tight_multipliers < 0
    weights = temperatures[:, 0] ** 2
    centring = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    for _ in range(_MAX_ROUNDS):
        classes, points = np.nonzero(released)
        if len(points) > _MAX_SLACK_CONSTRAINTS:
            break
        best.iterations += 1
        coef = tight_coef
        bias = tight_bias
        slacks = np.zeros(constraints.shape)
        if len(points):
            # Only the rows of the inverse at the points with a released constraint are needed.
            distinct, position = np.unique(points, return_inverse=True)
            unit_vectors = np.zeros((len(distinct), best.kernel.rows))
            unit_vectors[np.arange(len(distinct)), distinct] = 1
            unit_coef, unit_bias = inverse(unit_vectors, best.rho)
            system = centring[np.ix_(classes, classes)] * unit_coef[np.ix_(position, points)]
            _, solution, failed = lapack.dposv(system, -tight_multipliers[released])
            if failed:
                break
            slacks[released] = solution
            score_change = -centring @ slacks[:, distinct] / temperatures
            coef = tight_coef + matmul(score_change, unit_coef)
            bias = tight_bias + score_change @ unit_bias
        # A released constraint must have a non-negative slack, and a tight one a non-negative multiplier.
        wrong_sign = np.where(released, slacks < 0, coef > 0)
        wrong_sign[constraints.own] = False
        if not wrong_sign.any():
            best.offer_predictor(coef, bias)
            best.offer_multipliers(constraints.multipliers(coef))
            break
        released ^= wrong_sign
