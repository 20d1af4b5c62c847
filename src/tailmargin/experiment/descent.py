"""Gradient descent on a kernel problem, set beside the margin solution that it tends to."""

import math
import time
import warnings
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.exceptions import ConvergenceWarning, NotSeparableError
from tailmargin.experiment.learner import Method
from tailmargin.experiment.problem import Problem
from tailmargin.linalg import matmul, one_thread
from tailmargin.margin.fit import MarginFit
from tailmargin.model.scorer import Scorer
from tailmargin.runs.results import Section, SolverReport
from tailmargin.training.descent import Descent, Schedule
from tailmargin.training.settings import Job
from tailmargin.training.trainer import fitted

_THREADED_ENTRIES = 10**7
_LIMIT_ROWS = 5000  # up to here, descent is also compared with the exact solution


def descend(
    problem: Problem,
    method: Method,
    rho: float,
    schedule: Schedule,
    arguments: dict[str, Any],
    job: Job,
    theory: dict[str, float],
) -> tuple[Scorer, SolverReport]:
    """Return the scorer that descent ends at, and how near to its limit that is. `arguments` are Lightning's."""
    data = problem.data
    offsets = method.adjustment.offsets
    separable, limit = _limit(problem, method, rho)
    # Any other kernel descends on its Cholesky factor, whose rows are features with the same inner products.
    on_points = problem.space.width is None and not problem.ridge
    features = np.asarray(problem.space.points, dtype=float) if on_points else problem.factor.pivoted[0]

    def scorer_of(weights: Array, bias: Array) -> Scorer:
        if on_points:
            return problem.scorer_on(None, weights, bias)
        return problem.scorer(problem.factor.coef_of(weights.T).T, bias)

    def measure(weights: Array, bias: Array) -> dict[str, float]:
        with one_thread():  # torch's threads are still spinning
            errors = problem.test_errors(scorer_of(weights, bias), offsets)
        return Section.of(errors).metrics("test", data.class_names)

    tends_to = method.adjustment if separable else None
    module = Descent(features, data.train.labels, method.loss(), tends_to, rho, schedule, measure)
    start = time.perf_counter()
    with fitted(module, arguments, job, theory, small=features.size < _THREADED_ENTRIES) as trainer:
        weights, bias = module.predictor()
        gap = module.gap() if separable else None
    converged = None if gap is None else gap <= schedule.tol
    scorer = scorer_of(weights, bias)
    report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, gap=gap, converged=converged)

    if limit is not None:
        squared_distance = ((weights - matmul(features.T, limit.coef)) ** 2).sum()
        if math.isfinite(rho):
            squared_distance += rho * ((bias - limit.bias) ** 2).sum()
        reached = problem.test_errors(scorer, offsets).class_error
        at_limit = problem.test_errors(problem.scorer(limit.coef, limit.bias), offsets).class_error
        report["distance_from_limit"] = math.sqrt(squared_distance / limit.objective)
        report["class_error_from_limit"] = float(np.nanmax(np.abs(reached - at_limit)))
    if converged is False:
        warnings.warn(
            f"Descent stopped after {trainer.global_step} steps at a relative gap of {gap:.1e}, short of "
            f"{schedule.tol:.0e}. Raise trainer.max_epochs, or use solver=exact.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return scorer, report


def _limit(problem: Problem, method: Method, rho: float) -> tuple[bool, MarginFit | None]:
    """Return whether descent has a margin solution to tend to, and that solution if it is cheap."""
    if not method.has_limit or not problem.space.full or len(problem.space.points) > _LIMIT_ROWS:
        return method.has_limit, None
    try:
        return True, problem.solve(method.adjustment, rho)[0]
    except NotSeparableError as error:
        warnings.warn(f"{error} Descent will minimise the loss, with no margin solution to approach.", stacklevel=2)
        return False, None
