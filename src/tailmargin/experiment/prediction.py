"""A run's `theory`: its errors predicted from the training set alone, before any descent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tailmargin.adjustment import Adjustment
from tailmargin.auto.search import held_out
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.experiment.problem import Problem
from tailmargin.margin.features import Solution
from tailmargin.margin.repeats import first_copies
from tailmargin.runs.results import CLASS_MEANS
from tailmargin.terminal import working
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import predict_errors

_LARGEST_GAP = 0.05


class NoPrediction(Exception):
    """The message is the reason."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """`at` gives the errors at any offsets, so one prediction serves every `tau`."""

    at: Callable[[Array], Errors]
    details: dict[str, Any]


def _with(adjustment: Adjustment, offsets: Array) -> Adjustment:
    return Adjustment(adjustment.margins, adjustment.temperatures, offsets)


def from_mixture(mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float) -> Prediction:
    return Prediction(
        lambda offsets: predict_errors(mixture, _with(adjustment, offsets), rho, ridge), {"source": "mixture"}
    )


def from_class_means(problem: Problem, adjustment: Adjustment, rho: float, ridge: float) -> Prediction:
    summary = problem.summary
    try:
        summary.predict(adjustment, rho, ridge)
    except NotSeparableError:
        raise NoPrediction("the class means cannot be separated") from None
    return Prediction(
        lambda offsets: summary.predict(_with(adjustment, offsets), rho, ridge),
        {"distance_from_theory": summary.distance_from_theory(), "source": CLASS_MEANS},
    )


def from_solution(problem: Problem, fit: Solution, adjustment: Adjustment, rho: float) -> Prediction:
    if fit.gap > _LARGEST_GAP:
        raise NoPrediction(f"the margin problem was solved only to a gap of {fit.gap:.1e}. Raise backbone.ridge")
    space = problem.space
    with working("Predicting the errors"):
        scores = held_out(problem.margin, fit, adjustment, rho, first_copies(space.points, space.labels))
    # The distance needs sums over every pair of an example and a class, which are too many without the matrix.
    distance = (
        {"distance_from_theory": problem.summary.distance_from_theory()}
        if space.full or len(space.labels) <= 15_000
        else {}
    )
    return Prediction(scores.errors, {**distance, "source": "leave-one-out"})
