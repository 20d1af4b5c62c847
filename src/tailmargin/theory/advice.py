"""What every method will do on given class sizes, and how many more examples a target error needs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.optimal import optimise
from tailmargin.theory.predict import predict_errors
from tailmargin.theory.rules import METHODS, mixture_rule

_PLENTY = 1e12
_MOST_REFINED = 24


@dataclass(frozen=True)
class Option:
    method: str
    tuning: str
    rho: float
    adjustment: Adjustment
    errors: Errors


def rank_methods(mixture: Mixture, rho: float, objective: str) -> list[Option]:
    """Every method with and without a bias, under the paper's rule and optimally tuned, best first."""
    options = []
    for penalty in dict.fromkeys((math.inf, rho)):
        for method in METHODS:
            if method != "ma_la":  # the paper has no rule for it
                rule = mixture_rule(mixture, method, penalty)
                options.append(Option(method, "theory", penalty, rule, predict_errors(mixture, rule, penalty)))
            if method != "ce":
                options.append(Option(method, "optimal", penalty, *optimise(mixture, method, penalty, objective)))
    return sorted(options, key=lambda option: round(option.errors.cost(objective), 4))


@dataclass(frozen=True)
class Requirement:
    """`counts` reach `worst_class_error` under optimal `ma_la` without a bias. If they are None, no counts reach the
    target, and `worst_class_error` is what unlimited data would."""

    counts: Array | None
    worst_class_error: float


def examples_needed(mixture: Mixture, target: float) -> Requirement:
    """Counts, none below the present ones, that bring the worst class to `target` with few added examples in all."""

    def best(counts: Array) -> tuple[Adjustment, Errors]:
        return optimise(Mixture(counts, mixture.signals, mixture.dim), "ma_la", math.inf, "worst_class_error")

    if (present := best(mixture.counts)[1].worst_class_error) <= target:
        return Requirement(mixture.counts, present)
    if (floor := best(np.maximum(mixture.counts, _PLENTY))[1].worst_class_error) > target:
        return Requirement(None, floor)
    # A class's separation is about signal·sqrt(count), so first raise the weakest to a common level.
    cost = np.maximum(mixture.signals, 1e-2 * mixture.signals.max()) ** -2.0

    def levelled(log_level: float) -> Array:
        return np.maximum(mixture.counts, np.ceil(np.minimum(cost * math.exp(log_level), _PLENTY)))

    low, high = math.log((mixture.counts / cost).min()), math.log(_PLENTY / cost.min())
    while high - low > (0.3 if len(cost) <= _MOST_REFINED else 0.02):
        middle = min((low + high) / 2, low + 2)
        low, high = (low, middle) if best(levelled(middle))[1].worst_class_error <= target else (middle, high)
    counts = levelled(high)
    adjustment, errors = best(counts)
    if len(cost) <= _MOST_REFINED:
        fewer = _fewest(mixture, counts, adjustment, target)
        if fewer.sum() < counts.sum() and (reached := best(fewer)[1]).worst_class_error <= target:
            counts, errors = fewer, reached
    return Requirement(counts.astype(np.int64), errors.worst_class_error)


def _fewest(mixture: Mixture, counts: Array, adjustment: Adjustment, target: float) -> Array:
    """Minimise the total over counts, margins and offsets together, from a point that meets the target.

    Without a bias, score `k` is independent with deviation `m/sqrt(xi·d)`, and `signal/sqrt(xi)` deviations of signal.
    """

    def xi(sizes: Array) -> Array:
        return mixture.squared_norms + 1 / sizes

    def room(x: Array) -> Array:
        sizes, deviation, offsets = np.exp(x[:c]), np.exp(x[c : 2 * c]), x[2 * c :]
        scores = IndependentScores(-offsets, deviation * mixture.signals / np.sqrt(xi(sizes)), deviation)
        return np.log(target * (1 - 1e-3)) - np.log(np.maximum(1 - np.diag(scores.confusion()), 1e-12))

    c, deviation = len(counts), adjustment.margins / np.sqrt(xi(counts) * mixture.dim)
    start = np.concatenate([np.log(counts), np.log(deviation / deviation.max()), adjustment.offsets / deviation.max()])
    bounds = (
        [(math.log(n), math.log(max(n, counts.sum()))) for n in mixture.counts] + [(-12, 2)] * c + [(None, None)] * c
    )
    found = minimize(
        lambda x: 10 * np.log(np.exp(x[:c]).sum()),
        start,
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options={"maxiter": 80, "eps": 1e-5, "ftol": 1e-5},
    )
    return np.maximum(mixture.counts, np.ceil(np.exp(found.x[:c]) - 1e-3))
