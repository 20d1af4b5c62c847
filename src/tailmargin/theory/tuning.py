"""Choose an adjustment for a known mixture."""

import math

from tailmargin.adjustment import Adjustment
from tailmargin.checks import bias_penalty, choice, number
from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.optimal import optimise
from tailmargin.theory.predict import checked_mixture
from tailmargin.theory.rules import METHODS, mixture_rule, standard_rule


def tune(
    mixture: Mixture,
    method: str = "ma",
    rho: float = math.inf,
    rule: str = "theory",
    *,
    gamma: float = 1.0,
    tau: float = 1.0,
    objective: str = "worst_class_error",
    ridge: float = 0.0,
) -> Adjustment:
    """Return the adjustment that `rule` gives `method`, one of ce, ma, cdt, la and ma_la.

    `standard` is `N^-gamma` and `tau·log N`. `theory` is the paper's `delta*^gamma` and `tau·iota*`. `optimal`
    optimises the predicted `objective` numerically for training with `ridge`, and is never worse than `theory`.
    """
    checked_mixture(mixture)
    choice("method", method, METHODS)
    choice("rule", rule, ("standard", "theory", "optimal"))
    choice("objective", objective, OBJECTIVES)
    rho = bias_penalty(rho)
    gamma = number("gamma", gamma)
    tau = number("tau", tau)
    if rule == "standard" or method == "ce":
        return standard_rule(mixture.counts, method, gamma, tau)
    if rule == "theory":
        return mixture_rule(mixture, method, rho, gamma, tau)
    best, _ = optimise(mixture, method, rho, objective, ridge)
    if abs(gamma) > 10:
        raise InputError(f"gamma={gamma:g} is too far from 0 to compute with. Useful values lie between 0 and 2.")
    return Adjustment(best.margins**gamma, best.temperatures**gamma, tau * best.offsets)
