"""A linear or RBF model on fixed features."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.model import Method, Model
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.problem import Predictor, Problem
from tailmargin.experiment.shared import Shared
from tailmargin.margin.kernels import median_distance
from tailmargin.runs.folder import KERNEL_MODEL
from tailmargin.runs.results import SolverReport
from tailmargin.terminal import working
from tailmargin.training.settings import Job, TrainerSettings


@dataclass(frozen=True, eq=False)
class KernelLearner:
    """An `rbf` one with no `width` takes half the median distance."""

    data: Data
    X: Array
    X_test: Array | None
    rbf: bool
    width: float | None
    rho: float
    ridge: float
    solver: Solver
    trainer: TrainerSettings
    shared: Shared

    @cached_property
    def problem(self) -> Problem:
        def build() -> Problem:
            width = self.width or median_distance(self.X) / 2 if self.rbf else None
            return Problem(self.data, self.X, self.X_test, width, self.ridge, self.solver.warm)

        return self.shared.get("problem", (self.rbf, self.width, self.ridge, self.solver.warm), build)

    def tuned(self, method: str, objective: str, seed: int) -> tuple["KernelLearner", Tuning]:
        kernel = "rbf" if self.rbf else "linear"
        options = Options(
            method, "auto", kernel, self.rho, self.ridge or None, self.width, objective=objective, seed=seed
        )
        with working("Choosing settings"):
            tuning = Tuning(self.X, self.data.train.labels, options)
            return replace(self, width=tuning.settings["width"], ridge=tuning.settings["ridge"]), tuning

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        if self.data.mixture is not None:
            return prediction.from_mixture(self.data.mixture, adjustment, self.rho, self.ridge)
        if class_means or self.data.sample is not None:
            return prediction.from_class_means(self.problem, adjustment, self.rho, self.ridge)
        fit = self.solver.solution(self.problem, adjustment, self.rho)
        return prediction.from_solution(self.problem, fit, adjustment, self.rho)

    def train(self, method: Method, job: Job, theory: dict[str, float]) -> Model:
        return self._model(*self.solver.train(self.problem, method, self.rho, self.trainer, job, theory))

    def restore(self, method: Method, folder: Path) -> Model:
        predictor, width = Predictor.load(folder / KERNEL_MODEL)
        if len(predictor.weights) != self.X.shape[1 if width is None else 0]:
            raise InputError(f"The features have changed since {folder} was trained. Restore them, or train again.")
        return replace(self, width=width)._model(predictor, {})

    def _model(self, predictor: Predictor, report: SolverReport) -> Model:
        problem, scores = self.problem, self.problem.test_scores(predictor)
        return Model(
            problem.train_scores(predictor),
            lambda offsets: problem.test_errors(predictor, offsets, scores),
            report,
            lambda folder: predictor.save(folder / KERNEL_MODEL, problem.kernel.width),
            {"width": problem.kernel.width, "ridge": self.ridge, "rho": self.rho},
        )
