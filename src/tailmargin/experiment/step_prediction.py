"""The prediction for each step of descent, from a second descent beside the run's."""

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
from tailmargin.runs.results import CLASS_MEANS
from tailmargin.theory.class_means import ClassMeans, linear_means, rbf_means
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import PAPER, SIMULATED, best_prediction, by_paper, paper_holds
from tailmargin.theory.training_sets import mean_errors, training_sets
from tailmargin.training.descent.kernel import KernelDescent, KernelProduct, SeparateKernels, TrainingSets
from tailmargin.training.descent.module import Descent, margin_unit

_ARRAYS_PER_FOLD = 16  # of shape (N, c) in double precision, which a step holds at once
_AGREEMENT = 0.02  # of class errors
_MOST_SETS = 8
_KERNEL_ENTRIES = 2**22  # of all the simulated sets, beyond which there are fewer


class StepPredictor(Protocol):
    """Predicts a run's errors from its own `descent`, which must be at the run's step. `source` names it."""

    descent: KernelDescent
    source: str

    def evidence(self) -> Array:
        """Return all that the prediction for the present step is made from, as one array that a checkpoint can hold."""

    def prediction(self, evidence: Array) -> Prediction:
        """Return the prediction for the step that gave this `evidence`."""


def step_predictor(problem: Problem, run: Descent, theory: str) -> StepPredictor:
    """Return the predictor for a `run` on this `problem`, by the config's `theory`."""
    data = problem.data
    width = problem.space.width
    if data.mixture is None and theory == "class_means":
        return OnMeans(problem.summary.class_means(problem.ridge), CLASS_MEANS, run, data.counts)
    if data.sample is None:
        return OnFolds(problem, run)
    mixture = data.sample.mixture
    if caveat := _caveat(mixture, width, run):
        warnings.warn(f"The predicted training curve may be far from this run's: {caveat}.", stacklevel=2)
    if theory == "auto" and (caveat or not _ends_as_paper_says(mixture, run, problem.ridge)):
        return OnSimulatedSets(mixture, width, problem.ridge, run, data.counts)
    means = linear_means(mixture, problem.ridge) if width is None else rbf_means(mixture, width, problem.ridge)
    return OnMeans(means, PAPER, run, data.counts)


def _ends_as_paper_says(mixture: Mixture, run: Descent, ridge: float) -> bool:
    """Return whether the paper's theory holds for the mixture, and agrees with the full one on any margin solution."""
    if not paper_holds(mixture) or run.limit is None:
        return paper_holds(mixture)
    papers, best = (
        predict(mixture, run.limit, run.rho, ridge).at(run.limit.offsets) for predict in (by_paper, best_prediction)
    )
    return bool(np.abs(papers.class_error - best.class_error).max() <= _AGREEMENT)


def _caveat(mixture: Mixture, width: float | None, run: Descent) -> str | None:
    """Return why this `run` may be far from the mean over training sets, if a reason is known."""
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


class OnSimulatedSets:
    """Descent on other draws of the `mixture`, under the RBF kernel of any `width`. The errors are their mean."""

    source = SIMULATED

    def __init__(self, mixture: Mixture, width: float | None, ridge: float, run: Descent, counts: Array) -> None:
        n = len(run.labels)
        self.run = run
        self.counts = counts
        fits_in_memory("Descending on simulated training sets", 8 * 8 * n**2, "Use fewer examples, or theory=paper.")
        self.sets = list(training_sets(mixture, width, min(_MOST_SETS, _KERNEL_ENTRIES // n**2)))
        kernels = SeparateKernels(np.array([each.kernel_matrix() for each in self.sets]), ridge)
        sets = TrainingSets(points=np.arange(n), lengths=kernels.lengths, weights=np.ones((n, len(self.sets))))
        self.descent = KernelDescent(run, kernels, sets, with_coef=True)

    def evidence(self) -> Array:
        """Return each set's coefficients above its bias (sets, N + 1, c), rescaled as the run's predictor is."""
        coef, bias = self.descent.predictor()
        units = [margin_unit(each, self.run.labels, self.run.limit) for each in self.descent.scores().swapaxes(0, 1)]
        return np.concatenate([coef, bias[None]]).swapaxes(0, 1) / np.array(units)[:, None, None]

    def prediction(self, evidence: Array) -> Prediction:
        of_sets = [each.errors_of(rows[:-1], rows[-1]) for each, rows in zip(self.sets, evidence)]

        def errors(offsets: Array) -> Errors:
            return replace(mean_errors(of_sets, offsets), counts=self.counts)

        return Prediction(errors, {"source": self.source, "training_sets": len(self.sets)})


class OnFolds:
    """Descent without each of four folds of the training set, whose held-out scores give the errors."""

    source = "folds"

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

        return Prediction(errors, {"source": self.source}, held_out)


def _kernel_of(problem: Problem) -> KernelProduct:
    """Return the product with the training kernel, through the features where that is cheaper."""
    points = problem.space.points
    rows, columns = points.shape
    if problem.space.width is None and 2 * columns < rows:
        return KernelProduct(np.asarray(points, dtype=float), problem.ridge, np.float32, factored=True)
    return KernelProduct(problem.K, problem.ridge, np.float32)
