"""`solver=`: how a linear or RBF model is trained."""

import time
from dataclasses import dataclass
from typing import ClassVar

from tailmargin.adjustment import Adjustment
from tailmargin.checks import choice, number, whole
from tailmargin.exceptions import InputError, NotSeparableError
from tailmargin.experiment.learner import Method, Solved
from tailmargin.experiment.prediction import NoPrediction
from tailmargin.experiment.problem import Problem, solver_report
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.reference import solve_with_cvxpy
from tailmargin.option import Option, flag, key
from tailmargin.terminal import working
from tailmargin.training.settings import CurveOptions, Job, TrainerSettings


@dataclass(frozen=True, kw_only=True)
class Solver(Option):
    section = "solver"
    descends: ClassVar[bool] = False
    needs_matrix: ClassVar[bool] = True

    tol: float = key(number, above=0, below=1)

    @property
    def warm(self) -> bool:
        return False

    @property
    def predicts_curve(self) -> bool:
        return False

    @property
    def keeps_best(self) -> bool:
        return False

    def solution(self, problem: Problem, adjustment: Adjustment, rho: float) -> MarginFit:
        """Return the margin solution that the prediction is made from."""
        return problem.solve(adjustment, rho)[0]

    def timed(self, problem: Problem, adjustment: Adjustment, rho: float) -> tuple[MarginFit, float]:
        """Return this solver's own solution, and the seconds that it took."""
        raise NotImplementedError

    def train(
        self, problem: Problem, method: Method, rho: float, trainer: TrainerSettings, job: Job, options: CurveOptions
    ) -> Solved:
        fit, seconds = self.timed(problem, method.adjustment, rho)
        return Solved(problem.scorer(fit.coef, fit.bias), solver_report(fit, seconds))


@dataclass(frozen=True, kw_only=True)
class Exact(Solver):
    names = ("exact",)
    needs_matrix = False

    max_iter: int = key(whole)
    warm_start: bool = flag()

    @property
    def warm(self) -> bool:
        return self.warm_start

    def solution(self, problem: Problem, adjustment: Adjustment, rho: float) -> MarginFit:
        return self.timed(problem, adjustment, rho)[0]

    def timed(self, problem: Problem, adjustment: Adjustment, rho: float) -> tuple[MarginFit, float]:
        return problem.solve(adjustment, rho, self.tol, self.max_iter)


@dataclass(frozen=True, kw_only=True)
class Cvxpy(Solver):
    names = ("cvxpy",)

    backend: str

    def timed(self, problem: Problem, adjustment: Adjustment, rho: float) -> tuple[MarginFit, float]:
        K = problem.K
        labels = problem.data.train.labels
        start = time.perf_counter()
        with working("Solving the margin problem"), problem.naming_twins():
            fit = solve_with_cvxpy(K, labels, adjustment, rho, problem.ridge, backend=self.backend, tol=self.tol)
        return fit, time.perf_counter() - start


@dataclass(frozen=True, kw_only=True)
class GradientDescent(Solver):
    names = ("gd",)
    descends = True

    step: str = key(choice, ("accelerated", "polyak"))
    steps_per_epoch: int = key(whole)
    curve: bool = flag()
    keep: str = key(choice, ("last", "predicted"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep == "predicted" and not self.curve:
            raise InputError("solver.keep=predicted chooses by the predicted curve. Leave out solver.curve=false.")

    @property
    def predicts_curve(self) -> bool:
        return self.curve

    @property
    def keeps_best(self) -> bool:
        return self.keep == "predicted"

    def solution(self, problem: Problem, adjustment: Adjustment, rho: float) -> MarginFit:
        if problem.may_overlap:
            raise NoPrediction(
                "so many more examples than features can rarely be separated. Set backbone.ridge above 0"
            )
        try:
            return super().solution(problem, adjustment, rho)
        except NotSeparableError:
            raise NoPrediction("the classes cannot be separated. Set backbone.ridge above 0") from None

    def train(
        self, problem: Problem, method: Method, rho: float, trainer: TrainerSettings, job: Job, options: CurveOptions
    ) -> Solved:
        from tailmargin.experiment.descent import descend, threads_of
        from tailmargin.training.descent.module import Schedule

        schedule = Schedule(self.step, self.tol, self.steps_per_epoch)
        with threads_of(problem):
            return descend(problem, method, rho, schedule, trainer, job, options)
