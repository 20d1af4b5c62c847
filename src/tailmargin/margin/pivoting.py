"""The exact solution when few constraints are slack, as is usual in high dimension."""

import numpy as np
from scipy.linalg import lapack

from tailmargin.linalg import matmul
from tailmargin.margin.certificate import Certificate

_MOST_SLACK = 700
_ROUNDS = 12


def solve_by_pivoting(best: Certificate) -> None:
    """Start with every constraint tight, and release those whose multiplier has the wrong sign.

    Slacks `s` move the scaled scores by `-s` and the multipliers by `Q s`, where
    `Q[(k, i), (l, j)] = P[k, l]·inverse(K + 1/rho)[i, j]` and `P` centres with the weights `t²`. Each round solves for
    the slacks that zero the released multipliers.
    """
    constraints, inverse, t = best.constraints, best.kernel.inverse, best.constraints.temperatures
    tight_coef, tight_bias = inverse(constraints.all_tight(), best.rho)
    start = -tight_coef * t
    start[constraints.own] = np.inf
    slack = start < 0
    weights = t[:, 0] ** 2
    centring = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    for _ in range(_ROUNDS):
        classes, points = np.nonzero(slack)
        if len(points) > _MOST_SLACK:
            break
        best.iterations += 1
        coef, bias, amounts = tight_coef, tight_bias, np.zeros(constraints.shape)
        if len(points):
            distinct, place = np.unique(points, return_inverse=True)
            units = np.zeros((len(distinct), best.kernel.rows))
            units[np.arange(len(distinct)), distinct] = 1
            columns, biases = inverse(units, best.rho)
            system = centring[np.ix_(classes, classes)] * columns[np.ix_(place, points)]
            _, amounts[slack], failed = lapack.dposv(system, -start[slack])
            if failed:
                break
            change = -centring @ amounts[:, distinct] / t
            coef, bias = tight_coef + matmul(change, columns), tight_bias + change @ biases
        wrong = np.where(slack, amounts < 0, coef > 0)
        wrong[constraints.own] = False
        if not wrong.any():
            best.offer_predictor(coef, bias)
            best.offer_multipliers(constraints.multipliers(coef))
            break
        slack ^= wrong
