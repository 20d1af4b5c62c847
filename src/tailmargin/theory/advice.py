"""What every method will do on given class sizes, and how many more examples a target error needs."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.optimal import NEGLIGIBLE_GAIN, optimise
from tailmargin.theory.predict import predict_errors
from tailmargin.theory.rules import METHODS, mixture_rule

_UNLIMITED_COUNT = 1e12  # stands in for an infinite number of examples
_UNLIMITED_PER_DIMENSION = 1000  # and does in the full theory, whose iteration needs finite ones
_UNLIMITED_RIDGE = 10.0  # is slight beside so many examples, and leaves enough constraints tight to converge
_MAX_REFINED_CLASSES = 24  # Up to this many classes, the counts are also optimised one by one.
_LEFT_OUT = (("ma_la", "theory"), ("ce", "optimal"))  # the paper has no rule for one, and the other no parameter
_REFINEMENTS = 4
_NEAR = 0.02  # the share of the target by which a plan may do better than it must


@dataclass(frozen=True)
class Option:
    """A method with its tuning, bias penalty and ridge, the adjustment that they give, and its predicted errors."""

    method: str
    tuning: str
    rho: float
    ridge: float
    adjustment: Adjustment
    errors: Errors

    @classmethod
    def of(
        cls, mixture: Mixture, method: str, tuning: str, rho: float, ridge: float, objective: str, theory: str
    ) -> "Option":
        if tuning == "optimal":
            return cls(method, tuning, rho, ridge, *optimise(mixture, method, rho, objective, ridge, theory))
        rule = mixture_rule(mixture, method, rho)
        return cls(method, tuning, rho, ridge, rule, predict_errors(mixture, rule, rho, ridge, theory))


def rank_methods(mixture: Mixture, rho: float, objective: str, ridge: float, theory: str) -> list[Option]:
    """Return every method with and without a bias, under the paper's rule and optimally tuned, best first.

    One takes the `ridge` only if the classes cannot be separated. Optimal `ma_la` is also listed with it, if it gains.
    """
    options = []
    for penalty, method, tuning in product(dict.fromkeys([math.inf, rho]), METHODS, ("theory", "optimal")):
        if (method, tuning) not in _LEFT_OUT:
            try:
                options.append(Option.of(mixture, method, tuning, penalty, 0.0, objective, theory))
            except NotSeparableError:
                options.append(Option.of(mixture, method, tuning, penalty, ridge, objective, theory))
    if ridge and not any(option.ridge for option in options):
        with_ridge = Option.of(mixture, "ma_la", "optimal", math.inf, ridge, objective, theory)
        if with_ridge.errors.cost(objective) < min(each.errors.cost(objective) for each in options) - NEGLIGIBLE_GAIN:
            options.append(with_ridge)
    return sorted(options, key=lambda option: round(option.errors.cost(objective), 4))


@dataclass(frozen=True)
class Requirement:
    """The `counts` that a target needs, and the `worst_class_error` they reach under optimal `ma_la` with no bias.

    If no counts reach the target, `counts` is None and `worst_class_error` is what unlimited data would reach.
    """

    counts: Array | None
    worst_class_error: float


def examples_needed(mixture: Mixture, target: float, ridge: float, theory: str) -> Requirement:
    """Return counts, none below the present ones, that bring the worst class to `target` with few added examples.

    The full theory needs a `ridge` above 0, since more examples may overlap.
    """

    def optimum(counts: Array, ridge: float = ridge) -> tuple[Adjustment, Errors]:
        return optimise(mixture.with_counts(counts), "ma_la", math.inf, "worst_class_error", ridge, theory)

    _, present = optimum(mixture.counts)
    if present.worst_class_error <= target:
        return Requirement(mixture.counts, present.worst_class_error)
    if theory == "full":
        most = min(_UNLIMITED_PER_DIMENSION * mixture.dim, _UNLIMITED_COUNT)
        _, unlimited = optimum(np.maximum(mixture.counts, most), max(ridge, _UNLIMITED_RIDGE))
    else:
        _, unlimited = optimum(np.maximum(mixture.counts, _UNLIMITED_COUNT))
    if unlimited.worst_class_error > target:
        return Requirement(None, unlimited.worst_class_error)

    # A class's separation is about signal·sqrt(count), so first raise the weakest classes to a common separation.
    unit_counts = np.maximum(mixture.signals, 1e-2 * mixture.signals.max()) ** -2.0

    def counts_at(log_multiple: float) -> Array:
        """Return the counts that give every class a squared separation of at least `exp(log_multiple)`."""
        wanted = np.minimum(unit_counts * math.exp(log_multiple), _UNLIMITED_COUNT)
        return np.maximum(mixture.counts, np.ceil(wanted))

    # The bisection can be coarse if its result is refined afterwards.
    refine = len(mixture.counts) <= _MAX_REFINED_CLASSES
    resolution = 0.3 if refine else 0.02
    low = math.log((mixture.counts / unit_counts).min())
    high = math.log(_UNLIMITED_COUNT / unit_counts.min())
    while high - low > resolution:
        middle = min((low + high) / 2, low + 2)
        _, errors = optimum(counts_at(middle))
        if errors.worst_class_error <= target:
            high = middle
        else:
            low = middle
    counts = counts_at(high)
    adjustment, errors = optimum(counts)
    if refine:
        # The refinement goes by the paper's formulas, so its aim moves until this theory agrees.
        start, aim = counts, target
        for _ in range(_REFINEMENTS):
            refined_counts = _minimise_total(mixture, start, adjustment, aim)
            _, refined_errors = optimum(refined_counts)
            reached = refined_errors.worst_class_error
            if reached <= target and refined_counts.sum() < counts.sum():
                counts = refined_counts
                errors = refined_errors
            if (1 - _NEAR) * target < reached <= target:
                break
            aim = min(aim * (1 - _NEAR / 4) * target / max(reached, target / 2), 0.99)
    return Requirement(counts.astype(np.int64), errors.worst_class_error)


def _minimise_total(mixture: Mixture, counts: Array, adjustment: Adjustment, target: float) -> Array:
    """Return the counts (c,) of least total that meet `target`, starting from `counts` and an `adjustment` that do.

    Counts, margins and offsets are optimised together. Without a bias, score `k` is independent with standard deviation
    `m/sqrt(xi·d)`, and `signal/sqrt(xi)` standard deviations of signal. The variables are therefore the log counts, the
    log standard deviations and the offsets.
    """
    c = len(counts)

    def xi(sizes: Array) -> Array:
        return mixture.squared_norms + 1 / sizes

    def log_total(x: Array) -> float:
        return 10 * np.log(np.exp(x[:c]).sum())

    def slack(x: Array) -> Array:
        """Return how far each class's error is below the target, on a log scale."""
        sizes = np.exp(x[:c])
        deviation = np.exp(x[c : 2 * c])
        offsets = x[2 * c :]
        scores = IndependentScores(-offsets, deviation * mixture.signals / np.sqrt(xi(sizes)), deviation)
        class_errors = np.maximum(1 - np.diag(scores.confusion()), 1e-12)
        return np.log(target * (1 - 1e-3)) - np.log(class_errors)

    start_deviation = adjustment.margins / np.sqrt(xi(counts) * mixture.dim)
    unit = start_deviation.max()
    start = np.concatenate([np.log(counts), np.log(start_deviation / unit), adjustment.offsets / unit])
    count_bounds = [(math.log(n), math.log(max(n, counts.sum()))) for n in mixture.counts]
    deviation_bounds = [(-12, 2)] * c
    offset_bounds = [(None, None)] * c
    result = minimize(
        log_total,
        start,
        method="SLSQP",
        bounds=count_bounds + deviation_bounds + offset_bounds,
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 80, "eps": 1e-5, "ftol": 1e-5},
    )
    return np.maximum(mixture.counts, np.ceil(np.exp(result.x[:c]) - 1e-3))
