"""A linear or RBF model on fixed features."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.checks import Array
from tailmargin.exceptions import InputError, TooLargeError
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.model import Method, Model
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.problem import Predictor, Problem
from tailmargin.experiment.shared import Shared
from tailmargin.margin.kernels import check_kernel_size, median_distance
from tailmargin.margin.repeats import twins
from tailmargin.margin.space import Space
from tailmargin.runs.folder import KERNEL_MODEL
from tailmargin.runs.results import SolverReport
from tailmargin.terminal import working
from tailmargin.training.settings import Job, TrainerSettings

_TOO_LARGE = "Set backbone.ridge above 0 for a low-rank kernel, or use fewer examples (dataset.n_max)."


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
    rank: str | int
    solver: Solver
    trainer: TrainerSettings
    shared: Shared

    @cached_property
    def used_ridge(self) -> float:
        """Tables often hold one row under two labels, and then have no solution without a ridge."""
        if self.ridge or self.data.name != "table":
            return self.ridge
        groups = twins(self.X)
        if len(np.unique(groups)) == len(np.unique(groups * len(self.data.counts) + self.data.train.labels)):
            return 0.0
        ridge = float(f"{0.03 * (1.0 if self.rbf else self.X.var(axis=0, dtype=float).sum() or 1.0):.2g}")
        warnings.warn(
            f"Some identical rows have different labels, so backbone.ridge={ridge:g} is used in place of 0. "
            "loss.tuning=auto would choose one.",
            stacklevel=2,
        )
        return ridge

    @cached_property
    def problem(self) -> Problem:
        def build() -> Problem:
            width = self.width or median_distance(self.X) / 2 if self.rbf else None
            return Problem(
                self.data,
                Space(self.X, self.data.train.labels, width, self._form()),
                self.X_test,
                self.used_ridge,
                self.solver.warm,
            )

        return self.shared.get(
            "problem", (len(self.X), self.rbf, self.width, self.used_ridge, self._form(), self.solver.warm), build
        )

    def _form(self) -> str | int:
        """An RBF kernel is exact for as long as it fits in memory. A linear one is exact either way."""
        if self.rank != "auto" or self.solver.needs_matrix:
            return "full" if self.rank == "auto" else self.rank
        rows, columns = self.X.shape
        try:
            self.shared.get("size", rows, lambda: check_kernel_size(rows, _TOO_LARGE))
        except TooLargeError:
            if self.rbf and not self.used_ridge:
                raise
            return "low"
        return "low" if not self.rbf and self.used_ridge and rows > max(4000, columns) else "full"

    def tuned(self, method: str, objective: str, seed: int) -> tuple["KernelLearner", Tuning]:
        kernel, rank = "rbf" if self.rbf else "linear", replace(self, ridge=self.ridge or 1.0)._form()
        options = Options(
            method, "auto", kernel, self.rho, self.ridge or None, self.width, objective=objective, seed=seed, rank=rank
        )
        with working("Choosing settings") as progress:
            tuning = Tuning(self.X, self.data.train.labels, options, progress=progress)
            width, ridge, rows = tuning.settings["width"], tuning.settings["ridge"], tuning.rows
        data = replace(self.data, train=self.data.train.take(rows)) if len(rows) < len(self.X) else self.data
        return replace(self, data=data, X=tuning.points, width=width, ridge=ridge, rank=rank), tuning

    def encode(self) -> Array:
        return self.X

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        if self.data.mixture is not None:
            return prediction.from_mixture(self.data.mixture, adjustment, self.rho, self.ridge)
        if class_means or self.data.sample is not None:
            return prediction.from_class_means(self.problem, adjustment, self.rho, self.used_ridge)
        fit = self.solver.solution(self.problem, adjustment, self.rho)
        return prediction.from_solution(self.problem, fit, adjustment, self.rho)

    def train(self, method: Method, job: Job, theory: dict[str, float]) -> Model:
        return self._model(*self.solver.train(self.problem, method, self.rho, self.trainer, job, theory))

    def restore(self, method: Method, folder: Path) -> Model:
        predictor = Predictor.load(folder / KERNEL_MODEL)
        points = self.X if predictor.landmarks is None else predictor.landmarks
        if len(predictor.weights) != points.shape[int(predictor.width is None)] or points.shape[1] != self.X.shape[1]:
            raise InputError(f"The features have changed since {folder} was trained. Restore them, or train again.")
        # Nothing is solved, so any ridge will do.
        return replace(self, width=predictor.width, rank="full", ridge=1.0)._model(predictor, {})

    def _model(self, predictor: Predictor, report: SolverReport) -> Model:
        problem, scores = self.problem, self.problem.test_scores(predictor)
        approximated = {} if predictor.landmarks is None else {"rank": len(predictor.landmarks)}
        return Model(
            problem.train_scores(predictor),
            lambda offsets: problem.test_errors(predictor, offsets, scores),
            report,
            lambda folder: predictor.save(folder / KERNEL_MODEL),
            {"width": predictor.width, "ridge": self.used_ridge, "rho": self.rho, **approximated},
        )
