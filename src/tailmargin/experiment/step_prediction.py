"""The prediction for each step of descent, from a second descent beside the run's: on the class means, or on folds."""

import warnings
from dataclasses import replace
from typing import Protocol

import numpy as np

from tailmargin.checks import Array, fits_in_memory
from tailmargin.errors import Errors
from tailmargin.experiment.prediction import NoPrediction, Prediction
from tailmargin.experiment.problem import Problem
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.held_out.descending import Folds
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.runs.results import CLASS_MEANS, MIXTURE
from tailmargin.theory.class_means import ClassMeans, linear_means, rbf_means
from tailmargin.theory.mixture import Mixture
from tailmargin.training.descent.kernel import KernelDescent, KernelProduct, TrainingSets
from tailmargin.training.descent.module import Descent, margin_unit

_ARRAYS_PER_FOLD = 16  # of shape (N, c) in double precision, which a step holds at once


class StepPredictor(Protocol):
    """Predicts a run's errors from its own `descent`, which must be at the run's step."""

    descent: KernelDescent

    def evidence(self) -> Array:
        """Return all that the prediction for the present step is made from, as one array that a checkpoint can hold."""

    def prediction(self, evidence: Array) -> Prediction:
        """Return the prediction for the step that gave this `evidence`."""


def step_predictor(problem: Problem, run: Descent, class_means: bool) -> StepPredictor:
    """Return the predictor for a `run` on this `problem`. With `class_means`, real data too gets the paper's model."""
    data = problem.data
    width = problem.space.width
    if data.mixture is None and class_means:
        return OnMeans(problem.summary.class_means(problem.ridge), CLASS_MEANS, run, data.counts)
    if data.sample is None:
        return OnFolds(problem, run)
    mixture = data.sample.mixture
    if caveat := _caveat(mixture, width, run):
        warnings.warn(f"The predicted training curve may be far from this run's: {caveat}.", stacklevel=2)
    means = linear_means(mixture, problem.ridge) if width is None else rbf_means(mixture, width, problem.ridge)
    return OnMeans(means, MIXTURE, run, data.counts)


def _caveat(mixture: Mixture, width: float | None, run: Descent) -> str | None:
    """Return why descent on the class means cannot follow this `run`, if it is known not to."""
    if run.trains_bias and run.schedule.step == "polyak":
        return "Polyak steps make the bias swing, out of phase with the prediction. Use solver.step=accelerated"
    if run.trains_bias and len(np.unique(mixture.counts)) < len(mixture.counts):
        return "between classes of equal size, chance sets the bias swinging in the first steps"
    if width is not None:
        return "it is the mean over training sets, and under an RBF kernel they differ widely"
    return None


class OnMeans:
    """Descent on the class `means`, each of which stands for all the examples of its class.

    `source` names the means in the results, and `counts` (c,) weight the classes in macro F1.
    """

    def __init__(self, means: ClassMeans, source: str, run: Descent, counts: Array) -> None:
        self.means = means
        self.source = source
        self.limit = run.limit
        self.counts = counts
        sets = TrainingSets(points=run.labels, lengths=means.lengths, weights=np.ones((len(run.labels), 1)))
        self.descent = KernelDescent(run, KernelProduct(means.gram, 0.0, np.float64), sets, with_coef=True)

    def evidence(self) -> Array:
        """Return the coefficients (c, c) above the bias (1, c), rescaled as the run's predictor is."""
        coef, bias = self.descent.predictor()
        unit = margin_unit(self.descent.scores()[:, 0], np.arange(len(coef)), self.limit)
        return np.concatenate([coef[:, 0], bias]) / unit

    def prediction(self, evidence: Array) -> Prediction:
        def errors(offsets: Array) -> Errors:
            return replace(self.means.errors(evidence[:-1], evidence[-1] - offsets), counts=self.counts)

        return Prediction(errors, {"source": self.source})


class OnFolds:
    """Descent without each of four folds of the training set, whose held-out scores give the errors."""

    def __init__(self, problem: Problem, run: Descent) -> None:
        points = problem.space.points
        self.run = run
        self.counts = problem.data.counts
        self.grouping = problem.grouping
        first_copies = find_first_copies(points, run.labels)
        self.folds = Folds.of(run.labels, first_copies, self.grouping.groups)
        self.examples = HeldOutExamples.of(points, self.folds.rows, self.grouping.groups, first_copies)
        if not self.folds.count:
            raise NoPrediction("no class has an example to hold out")
        fits_in_memory(
            f"Descending on {self.folds.count} folds",
            8 * _ARRAYS_PER_FOLD * self.folds.count * len(run.labels) * len(self.counts),
            "Use fewer examples, or theory=class_means.",
        )
        kernel = _kernel_of(problem)
        sets = TrainingSets(points=np.arange(len(points)), lengths=kernel.lengths, weights=self.folds.weights)
        self.descent = KernelDescent(run, kernel, sets)

    def evidence(self) -> Array:
        """Return the held-out scores (N, c), in the units of the run's predictor."""
        return self.folds.held_out_scores(self.descent.scores(), self.run.training_scores())

    def prediction(self, evidence: Array) -> Prediction:
        held_out = replace(self.folds.held_out(evidence), examples=self.examples)

        def errors(offsets: Array) -> Errors:
            return replace(estimate_errors(held_out, offsets), counts=self.counts).given(self.grouping)

        return Prediction(errors, {"source": "folds"}, held_out)


def _kernel_of(problem: Problem) -> KernelProduct:
    """Return the product with the training kernel, through the features where that is cheaper."""
    points = problem.space.points
    rows, columns = points.shape
    if problem.space.width is None and 2 * columns < rows:
        return KernelProduct(np.asarray(points, dtype=float), problem.ridge, np.float32, factored=True)
    return KernelProduct(problem.K, problem.ridge, np.float32)
