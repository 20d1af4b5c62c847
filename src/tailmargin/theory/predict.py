"""Predicted errors of any adjustment on a Gaussian mixture."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import bias_penalty, choice, number
from tailmargin.errors import Errors
from tailmargin.exceptions import TooLargeError
from tailmargin.theory.cavity.responses import NoSolution
from tailmargin.theory.cavity.solver import MarginTheory
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.gaussian.confusion import confusion
from tailmargin.theory.gaussian.scores import NoisyScores, Scores
from tailmargin.theory.mixture import Mixture, checked_mixture
from tailmargin.theory.training_sets import ErrorsAt, simulated_errors

THEORIES = ("full", "paper")
# The sources of a prediction, as a run's results name them.
FULL = "full theory"
PAPER = "mixture"
SIMULATED = "simulated training sets"

_DIMENSIONS_PER_EXAMPLE = 250  # from which the paper's theory is usually within 0.02


@dataclass(frozen=True, eq=False)
class Predicted:
    """The errors `at` any offsets, and their `source`. The `details` say why that is not the full theory."""

    at: ErrorsAt
    source: str
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_full_theory(cls, mixture: Mixture, scores: NoisyScores) -> "Predicted":
        return cls(lambda offsets: Errors(confusion(scores.after(offsets), rough=True), mixture.counts), FULL)


def paper_holds(mixture: Mixture) -> bool:
    """Return whether the mixture is the paper's, with far more dimensions than examples."""
    return mixture.has_papers_noise and mixture.dim >= _DIMENSIONS_PER_EXAMPLE * int(mixture.counts.sum())


def by_paper(mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float, **details: Any) -> Predicted:
    scores = expected_scores(mixture, Adjustment(adjustment.margins, adjustment.temperatures), rho, ridge)
    return Predicted(
        lambda offsets: Errors(confusion(Scores(scores.mean - offsets, scores.root)), mixture.counts), PAPER, details
    )


def by_simulation(
    mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float, width: float | None, reason: str
) -> Predicted:
    at, count = simulated_errors(mixture, adjustment, rho, ridge, width)
    return Predicted(at, SIMULATED, {"reason": reason, "training_sets": count})


def best_prediction(mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float) -> Predicted:
    """Return the full theory's prediction. If it has none, return the paper's where that holds, or else simulate."""
    try:
        return Predicted.of_full_theory(mixture, MarginTheory(mixture, rho, ridge)(adjustment))
    except NoSolution as reason:
        if paper_holds(mixture):
            return by_paper(mixture, adjustment, rho, ridge, reason=str(reason))
        try:
            return by_simulation(mixture, adjustment, rho, ridge, None, str(reason))
        except TooLargeError:
            raise TooLargeError(
                f"The training sets are too large to simulate, and {reason}. "
                'Set theory="paper", which needs far more dimensions than examples.'
            ) from None


def predict_errors(
    mixture: Mixture,
    adjustment: Adjustment | None = None,
    rho: float = math.inf,
    ridge: float = 0.0,
    theory: str = "full",
) -> Errors:
    """Predict the test errors of training on a mixture, as a mean over training sets.

    Parameters
    ----------
    mixture : Mixture
        The data model.
    adjustment : Adjustment, optional
        The method's margins, temperatures and offsets. None is plain cross-entropy.
    rho : float
        The penalty on the bias. Infinity, the default, is no bias.
    ridge : float
        What is added to the kernel's diagonal in training.
    theory : {"full", "paper"}
        "full" holds in any dimension. Past 128 classes, or if it does not converge, a warning says what took its place.
        "paper" needs far more dimensions than examples, and ignores the mixture's `spectrum` and `noise`.

    Returns
    -------
    Errors
        The predicted test errors.

    Raises
    ------
    NotSeparableError
        If there is no ridge, and the full theory expects the classes to overlap.

    Examples
    --------
    >>> import tailmargin as tm
    >>> mixture = tm.Mixture(counts=[5, 50, 200], signals=0.5)
    >>> tm.predict_errors(mixture).class_error.round(2)
    array([0.62, 0.05, 0.  ])
    >>> tm.predict_errors(mixture, tm.tune(mixture, "ma")).class_error.round(2)
    array([0.17, 0.15, 0.14])
    """
    adjustment = for_classes(adjustment, len(checked_mixture(mixture).counts))
    predict = best_prediction if choice("theory", theory, THEORIES) == "full" else by_paper
    predicted = predict(mixture, adjustment, bias_penalty(rho), number("ridge", ridge, least=0))
    if reason := predicted.details.get("reason"):
        source = "the paper's theory" if predicted.source == PAPER else predicted.source
        warnings.warn(f"The prediction is from {source}, since {reason}.", stacklevel=2)
    return predicted.at(adjustment.offsets)
