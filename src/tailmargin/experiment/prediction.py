"""A run's errors predicted from the training set alone, and that prediction for the margin solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.experiment.problem import Problem
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.margin_scores import held_out_scores, needs_folds
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.space import Space
from tailmargin.runs.results import CLASS_MEANS
from tailmargin.terminal import working
from tailmargin.theory.measured import KernelSummary
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import PAPER, by_paper

LARGEST_GAP = 0.05  # the relative duality gap beyond which a predictor cannot stand for the margin solution
_DISTANCE_ROWS = 15_000  # without the kernel matrix, the distance from theory takes too long on more


class NoPrediction(Exception):
    """A run's errors cannot be predicted. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """`at` gives the errors at any offsets (c,), so one prediction serves every `tau`.

    `details` go into the results. `held_out` are the scores that the errors come from, if they do.
    """

    at: Callable[[Array], Errors]
    details: dict[str, Any]
    held_out: HeldOutScores | None = None


def from_mixture(mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float) -> Prediction:
    """Return the paper's prediction for a known mixture."""
    return Prediction(by_paper(mixture, adjustment, rho, ridge).at, {"source": PAPER})


def from_class_means(summary: KernelSummary, adjustment: Adjustment, rho: float, ridge: float) -> Prediction:
    """Return the prediction of the paper's model, fitted to a measured kernel."""

    def errors(offsets: Array) -> Errors:
        return summary.predict(_with_offsets(adjustment, offsets), rho, ridge)

    try:
        errors(adjustment.offsets)
    except NotSeparableError:
        raise NoPrediction("the class means cannot be separated") from None
    return Prediction(errors, {"distance_from_theory": summary.distance_from_theory(), "source": CLASS_MEANS})


def from_solution(problem: Problem, fit: MarginFit, adjustment: Adjustment, rho: float) -> Prediction:
    """Return the prediction from the leave-one-out scores of the margin solution `fit`."""
    if fit.gap > LARGEST_GAP:
        raise NoPrediction(f"the margin problem was solved only to a gap of {fit.gap:.1e}. Raise backbone.ridge")
    space, grouping = problem.space, problem.grouping
    with working("Predicting the errors"):
        first_copies = find_first_copies(space.points, space.labels)
        by_folds = needs_folds(space, problem.ridge)
        scores = partial(held_out_scores, problem.margin, fit, adjustment, rho, first_copies, by_folds=by_folds)
        held_out = scores(grouping.groups)
    by_rows = cache(scores)

    def errors(offsets: Array) -> Errors:
        return estimate_errors(held_out, offsets).given(grouping, lambda: estimate_errors(by_rows(), offsets))

    examples = HeldOutExamples.of(space.points, held_out.rows, grouping.groups, first_copies)
    return replace(from_held_out(replace(held_out, examples=examples), space, lambda: problem.summary), at=errors)


def from_held_out(held_out: HeldOutScores, space: Space, summary: Callable[[], KernelSummary]) -> Prediction:
    """Return the prediction from `held_out` scores, with the distance from theory of the kernel that gave them."""
    details: dict[str, Any] = {}
    if space.full or len(space.labels) <= _DISTANCE_ROWS:
        details["distance_from_theory"] = summary().distance_from_theory()
    return Prediction(partial(estimate_errors, held_out), {**details, "source": "leave-one-out"}, held_out)


def _with_offsets(adjustment: Adjustment, offsets: Array) -> Adjustment:
    return Adjustment(adjustment.margins, adjustment.temperatures, offsets)
