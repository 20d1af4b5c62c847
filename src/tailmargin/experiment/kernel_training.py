"""Train the `linear` and `rbf` backbones with any of the three solvers."""

import math
import time
import warnings
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import ConvergenceWarning, NotSeparableError
from tailmargin.experiment.config import NO_MARGIN_FORM, Config
from tailmargin.experiment.folder import KERNEL_MODEL
from tailmargin.experiment.method import make_loss
from tailmargin.experiment.model import Model, metrics
from tailmargin.experiment.problem import Predictor, Problem
from tailmargin.experiment.processes import Job, harness
from tailmargin.linalg import matmul, one_thread
from tailmargin.margin.reference import solve_with_cvxpy
from tailmargin.margin.solver import MarginFit
from tailmargin.terminal import working

_THREADED_ENTRIES = 10**7
_LIMIT_ROWS = 5000  # up to here, descent is also compared with the exact solution


def as_model(problem: Problem, predictor: Predictor, solver: dict[str, Any]) -> Model:
    scores = problem.test_scores(predictor)
    return Model(
        problem.train_scores(predictor),
        lambda offsets: problem.test_errors(predictor, offsets, scores),
        solver,
        lambda folder: predictor.save(folder / KERNEL_MODEL, problem.kernel.width),
    )


def train_kernel(config: Config, problem: Problem, adjustment: Adjustment, job: Job, theory: dict[str, float]) -> Model:
    solver, rho = config["solver"], config["backbone"]["rho"]
    if solver["name"] == "gd":
        return as_model(problem, *_descend(config, problem, adjustment, job, theory))
    if solver["name"] == "exact":
        fit, seconds = problem.solve(adjustment, rho, solver["tol"], solver["max_iter"])
    else:
        K, labels, start = problem.K, problem.data.train.labels, time.perf_counter()
        with working("Solving the margin problem"):
            fit = solve_with_cvxpy(
                K, labels, adjustment, rho, problem.ridge, backend=solver["backend"], tol=solver["tol"]
            )
        seconds = time.perf_counter() - start
    report = {
        "name": solver["name"],
        "seconds": seconds,
        "objective": fit.objective,
        "gap": fit.gap,
        "converged": fit.converged,
        "iterations": fit.iterations,
    }
    return as_model(problem, problem.predictor(fit.coef, fit.bias), report)


def _limit(config: Config, problem: Problem, adjustment: Adjustment) -> tuple[bool, MarginFit | None]:
    """Whether descent has a margin solution to tend to, and that solution if it is cheap."""
    if config["loss"]["name"] in NO_MARGIN_FORM:
        return False, None
    if len(problem.kernel.points) > _LIMIT_ROWS:
        return True, None
    try:
        return True, problem.solve(adjustment, config["backbone"]["rho"], 1e-8)[0]
    except NotSeparableError as error:
        warnings.warn(f"{error} Descent will minimise the loss, with no margin solution to approach.", stacklevel=2)
        return False, None


def _descend(
    config: Config, problem: Problem, adjustment: Adjustment, job: Job, theory: dict[str, float]
) -> tuple[Predictor, dict[str, Any]]:
    solver, rho, data = config["solver"], config["backbone"]["rho"], problem.data
    separable, limit = _limit(config, problem, adjustment)
    direct = problem.kernel.width is None and not problem.ridge
    features = np.asarray(problem.kernel.points, dtype=float) if direct else problem.factor.pivoted[0]

    def predictor(weights: Array, bias: Array) -> Predictor:
        return Predictor(weights, bias) if direct else problem.predictor(problem.factor.coef_of(weights.T).T, bias)

    def measure(weights: Array, bias: Array) -> dict[str, float]:
        with one_thread():  # torch's threads are still spinning
            return metrics(
                "test", problem.test_errors(predictor(weights, bias), adjustment.offsets).to_dict(), data.class_names
            )

    loss = make_loss(config, data, adjustment)
    with harness(config, job, theory, small=features.size < _THREADED_ENTRIES) as settings:
        from tailmargin.training.descent import Descent, Schedule
        from tailmargin.training.trainer import fitted

        schedule, start = Schedule(solver["step"], solver["tol"], solver["steps_per_epoch"]), time.perf_counter()
        module = Descent(features, data.train.labels, loss, adjustment if separable else None, rho, schedule, measure)
        with fitted(module, settings) as trainer:
            (weights, bias), gap = module.predictor(), module.gap() if separable else None
    report: dict[str, Any] = {
        "name": "gd",
        "seconds": time.perf_counter() - start,
        "steps": trainer.global_step,
        "gap": gap,
        "converged": None if gap is None else gap <= schedule.tol,
    }
    found = predictor(weights, bias)
    if limit is not None:
        miss = ((weights - matmul(features.T, limit.coef)) ** 2).sum() + (
            0 if math.isinf(rho) else rho * ((bias - limit.bias) ** 2).sum()
        )
        errors = [
            problem.test_errors(each, adjustment.offsets).class_error
            for each in (found, problem.predictor(limit.coef, limit.bias))
        ]
        report |= {
            "distance_from_limit": math.sqrt(miss / limit.objective),
            "class_error_from_limit": np.nanmax(np.abs(errors[0] - errors[1])),
        }
    if report["converged"] is False:
        warnings.warn(
            f"Descent stopped after {trainer.global_step} steps at a relative gap of {gap:.1e}, short of "
            f"{schedule.tol:.0e}. Raise trainer.max_epochs, or use solver=exact.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return found, report
