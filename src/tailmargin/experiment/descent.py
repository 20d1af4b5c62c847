"""Gradient descent on a kernel problem, set beside the margin solution that it tends to."""

import math
import time
import warnings
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.exceptions import ConvergenceWarning, NotSeparableError
from tailmargin.experiment.model import Method
from tailmargin.experiment.problem import Predictor, Problem
from tailmargin.linalg import matmul, one_thread
from tailmargin.margin.features import Solution
from tailmargin.runs.results import Section, SolverReport
from tailmargin.training.descent import Descent, Schedule
from tailmargin.training.settings import Job
from tailmargin.training.trainer import fitted

_THREADED_ENTRIES = 10**7
_LIMIT_ROWS = 5000  # up to here, descent is also compared with the exact solution


def _limit(problem: Problem, method: Method, rho: float) -> tuple[bool, Solution | None]:
    """Whether descent has a margin solution to tend to, and that solution if it is cheap."""
    if not method.has_limit or not problem.space.full or len(problem.space.points) > _LIMIT_ROWS:
        return method.has_limit, None
    try:
        return True, problem.solve(method.adjustment, rho)[0]
    except NotSeparableError as error:
        warnings.warn(f"{error} Descent will minimise the loss, with no margin solution to approach.", stacklevel=2)
        return False, None


def descend(
    problem: Problem,
    method: Method,
    rho: float,
    schedule: Schedule,
    arguments: dict[str, Any],
    job: Job,
    theory: dict[str, float],
) -> tuple[Predictor, SolverReport]:
    data, adjustment, (separable, limit) = problem.data, method.adjustment, _limit(problem, method, rho)
    direct = problem.space.width is None and not problem.ridge
    features = np.asarray(problem.space.points, dtype=float) if direct else problem.factor.pivoted[0]

    def predictor(weights: Array, bias: Array) -> Predictor:
        return Predictor(weights, bias) if direct else problem.predictor(problem.factor.coef_of(weights.T).T, bias)

    def measure(weights: Array, bias: Array) -> dict[str, float]:
        with one_thread():  # torch's threads are still spinning
            errors = problem.test_errors(predictor(weights, bias), adjustment.offsets)
        return Section.of(errors).metrics("test", data.class_names)

    module = Descent(
        features, data.train.labels, method.loss(), adjustment if separable else None, rho, schedule, measure
    )
    start = time.perf_counter()
    with fitted(module, arguments, job, theory, small=features.size < _THREADED_ENTRIES) as trainer:
        (weights, bias), gap = module.predictor(), module.gap() if separable else None
    converged, found = None if gap is None else gap <= schedule.tol, predictor(weights, bias)
    report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, gap=gap, converged=converged)
    if limit is not None:
        miss = ((weights - matmul(features.T, limit.weights)) ** 2).sum()
        miss += 0 if math.isinf(rho) else rho * ((bias - limit.bias) ** 2).sum()
        ours, theirs = (
            problem.test_errors(each, adjustment.offsets).class_error
            for each in (found, problem.predictor(limit.weights, limit.bias))
        )
        report["distance_from_limit"] = math.sqrt(miss / limit.objective)
        report["class_error_from_limit"] = float(np.nanmax(np.abs(ours - theirs)))
    if converged is False:
        warnings.warn(
            f"Descent stopped after {trainer.global_step} steps at a relative gap of {gap:.1e}, short of "
            f"{schedule.tol:.0e}. Raise trainer.max_epochs, or use solver=exact.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found, report
