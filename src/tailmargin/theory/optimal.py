"""Numerical tuning: minimise a predicted error over a method's free parameters."""

import warnings

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.theory.cavity.responses import NoSolution
from tailmargin.theory.cavity.solver import NoConvergence
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.rules import mixture_rule, standard_rule
from tailmargin.theory.search import UNSOLVED, Search, Theory, positive_signals
from tailmargin.threads import one_thread

NEGLIGIBLE_GAIN = 0.002  # of an objective, for which nobody would change a setting
_RIDGES = (0.001, 0.01, 0.1, 1.0, 10.0, 100.0)  # beyond the last, the predictor is all but that of the class means


@one_thread()
def optimise(
    mixture: Mixture, method: str, rho: float, objective: str, ridge: float = 0.0, theory: str = "full"
) -> tuple[Adjustment, Errors]:
    """Return the adjustment of `method` that minimises `objective`, and its predicted errors.

    It is the best of the paper's rule and local searches from a few starts, judged by the accurate prediction.
    """
    try:
        return _optimise(Theory(mixture, rho, ridge, theory == "full"), method, objective)
    except NoSolution as reason:
        if isinstance(reason, NoConvergence) and not ridge and mixture.dim < mixture.counts.sum():
            raise NotSeparableError("The classes can hardly be separated. Set a ridge above 0.") from None
        warnings.warn(f"Optimal tuning goes by the paper's theory, since {reason}.", stacklevel=2)
        return _optimise(Theory(mixture, rho, ridge, False), method, objective)


def _optimise(theory: Theory, method: str, objective: str) -> tuple[Adjustment, Errors]:
    mixture = theory.mixture
    rule_names = ("ma_la", "ma", "la") if method == "ma_la" else (method,)
    rules = [mixture_rule(mixture, name, theory.rho) for name in rule_names]
    starts = _starts(mixture, method, theory.rho)
    if theory.is_full:  # The paper's optimum is cheap, and near in high dimension.
        papers, _ = _optimise(Theory(mixture, theory.rho, theory.ridge, is_full=False), method, objective)
        rules.append(papers)
        starts += [papers, *(mixture_rule(mixture, method, theory.rho, gamma) for gamma in (0.5, 1.25))]
    predictions = [(rule, theory.errors(rule)) for rule in rules]
    best, best_errors = min(predictions, key=lambda prediction: prediction[1].cost(objective))
    searches = [Search(theory, method, objective, start) for start in starts]
    searches.sort(key=lambda search: search.cost)
    descents = 3 if len(mixture.counts) <= 5 and not theory.is_full else 1
    for search in searches[:descents]:
        search.descend()
    search = min(searches, key=lambda search: search.cost)
    for _ in range(3):
        try:
            candidate, _ = search.evaluate(search.x)
            errors = theory.errors(candidate)
        except UNSOLVED:
            break
        if errors.cost(objective) < best_errors.cost(objective):
            best = candidate
            best_errors = errors
        # A mean is flat at its minimum, but the search's small errors change a maximum to first order.
        if objective != "worst_class_error" or not search.correct(errors):
            break
        search.descend()
    return best, best_errors


@one_thread()
def best_ridge(mixture: Mixture, objective: str) -> float:
    """Return the least power of ten that does as well as any, for the best of a few margins with optimal offsets."""
    costs = []
    for ridge in _RIDGES:
        theory = Theory(mixture, np.inf, ridge, is_full=True)
        searches = [Search(theory, "la", objective, start) for start in _starts(mixture, "ma_la", np.inf)]
        search = min(searches, key=lambda search: search.cost)
        search.descend()
        costs.append(np.exp(search.cost))
    return next(ridge for ridge, cost in zip(_RIDGES, costs) if cost <= min(costs) + NEGLIGIBLE_GAIN)


def _starts(mixture: Mixture, method: str, rho: float) -> list[Adjustment]:
    """Return the adjustments from which the local searches start."""
    if method == "cdt":
        return [standard_rule(mixture.counts, "cdt", gamma) for gamma in (0, 0.25, 0.5, 0.75, 1, 1.5)]
    if method == "la":
        return [standard_rule(mixture.counts, "ce")]
    starts = [mixture_rule(mixture, "ma", rho)]
    if method == "ma_la":
        # Margins proportional to the signals make each score its class's log-likelihood ratio.
        starts.append(Adjustment(positive_signals(mixture, 1e-2)))
        starts.append(standard_rule(mixture.counts, "ce"))
    starts.append(standard_rule(mixture.counts, "ma"))
    return starts
