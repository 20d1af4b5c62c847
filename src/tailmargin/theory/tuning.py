"""Choose an adjustment for a known mixture."""

import math

from tailmargin.adjustment import Adjustment
from tailmargin.checks import bias_penalty, choice, number
from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.theory.mixture import Mixture, checked_mixture
from tailmargin.theory.optimal import optimise
from tailmargin.theory.predict import THEORIES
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
    theory: str = "full",
) -> Adjustment:
    """Choose a method's adjustment for a mixture.

    Parameters
    ----------
    mixture : Mixture
        The data model.
    method : {"ce", "ma", "cdt", "la", "ma_la"}
        Cross-entropy, margin adjustment, class-dependent temperature, logit adjustment, or margins with offsets.
    rho : float
        The penalty on the bias. Infinity, the default, is no bias.
    rule : {"theory", "standard", "optimal"}
        "theory" is the paper's `delta*^gamma` and `tau·iota*`, and "standard" is `N^-gamma` and `tau·log N`. "optimal"
        optimises the predicted `objective` numerically, and is never worse than "theory".
    gamma, tau : float
        The strengths of the margins or temperatures, and of the offsets. The rule's own value is 1.
    objective : {"worst_class_error", "balanced_error", "macro_f1"}
        What "optimal" aims at.
    ridge : float
        The ridge of the training that "optimal" tunes for.
    theory : {"full", "paper"}
        The prediction that "optimal" goes by, as in `predict_errors`.

    Returns
    -------
    Adjustment
        The vectors to train and to predict with.

    Examples
    --------
    >>> import tailmargin as tm
    >>> mixture = tm.Mixture(counts=[5, 50, 200], signals=0.5)
    >>> for method in ("ce", "ma", "la"):
    ...     print(method, round(tm.predict_errors(mixture, tm.tune(mixture, method)).worst_class_error, 2))
    ce 0.62
    ma 0.17
    la 0.04
    """
    checked_mixture(mixture)
    choice("method", method, METHODS)
    choice("rule", rule, ("standard", "theory", "optimal"))
    choice("objective", objective, OBJECTIVES)
    choice("theory", theory, THEORIES)
    rho = bias_penalty(rho)
    gamma = number("gamma", gamma)
    tau = number("tau", tau)
    if rule == "standard" or method == "ce":
        return standard_rule(mixture.counts, method, gamma, tau)
    if rule == "theory":
        return mixture_rule(mixture, method, rho, gamma, tau)
    best, _ = optimise(mixture, method, rho, objective, number("ridge", ridge, least=0), theory)
    if abs(gamma) > 10:
        raise InputError(f"gamma={gamma:g} is too far from 0 to compute with. Useful values lie between 0 and 2.")
    return Adjustment(best.margins**gamma, best.temperatures**gamma, tau * best.offsets)
