"""Gradient descent on a kernel problem, set beside its predicted curve and the margin solution that it tends to."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from tailmargin.encoders.devices import torch_threads
from tailmargin.exceptions import ConvergenceWarning, NotSeparableError, TooLargeError
from tailmargin.experiment.learner import Method, Solved
from tailmargin.experiment.prediction import NoPrediction, Prediction
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.step_prediction import StepPredictor, step_predictor
from tailmargin.linalg import matmul
from tailmargin.margin.fit import MarginFit
from tailmargin.model.scorer import Scorer
from tailmargin.runs.results import SolverReport
from tailmargin.threads import one_thread
from tailmargin.training.curve import Observation, TheoryCallback, say_curve_is_missing
from tailmargin.training.descent.kernel import Alongside
from tailmargin.training.descent.module import Descent, Schedule
from tailmargin.training.distributed.cluster import cluster_and_rank
from tailmargin.training.settings import CurveOptions, Job, TrainerSettings
from tailmargin.training.trainer import fitted

_THREADED_ENTRIES = 10**7
_LIMIT_ROWS = 5000  # up to here, descent is also compared with the exact solution
State = dict[str, Tensor]  # one step's `weights` and `bias`, and any `evidence` of its prediction


def _entries(problem: Problem) -> int:
    """Return the size of the matrix that each step multiplies by."""
    rows, columns = problem.space.points.shape
    on_points = problem.space.width is None and not problem.ridge
    return rows * (columns if on_points else rows)


@contextmanager
def threads_of(problem: Problem) -> Iterator[None]:
    """Give a small problem one thread for a block. On a busy machine, more would mostly wait for each other."""
    if _entries(problem) >= _THREADED_ENTRIES:
        yield
        return
    with one_thread(), torch_threads(1):
        yield


def descend(
    problem: Problem,
    method: Method,
    rho: float,
    schedule: Schedule,
    settings: TrainerSettings,
    job: Job,
    options: CurveOptions,
) -> Solved:
    """Return the scorer of the step that is kept, the training curve, and how near to its limit descent ended."""
    arguments = settings.for_descent(_entries(problem))
    separable, limit = _limit(problem, method, rho)
    run = _Run(problem, method, separable, rho, schedule)
    start = time.perf_counter()
    if options.predict and cluster_and_rank()[1] == 0:
        run.predict_steps(options)

    curve = TheoryCallback(options, problem.data.class_names, "theory", spaced=not settings.sets_validation)
    if curve.spaced:
        arguments["limit_val_batches"] = 0
    callbacks = [curve] if run.alongside is None else [run.alongside, curve]
    module = run.module
    with fitted(module, arguments, job, [*callbacks]) as trainer:
        if not curve.has_recorded(trainer.global_step):
            curve.record(trainer, module.observe())
        last = run.state()
        gap = module.gap() if module.has_gap else None
    converged = None if gap is None else gap <= schedule.tol
    report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, gap=gap, converged=converged)
    if limit is not None:
        report.update(run.distances(last, limit))
    if run.predictor is not None:
        report["curve_source"] = run.predictor.source
    if run.predictor is not None and run.predictor.descent.diverged:
        say_curve_is_missing("the loss became NaN or infinite in the descent that predicts it", options)

    kept = last if curve.best is None else curve.best["state"]
    report.update(curve.kept())
    if converged is False and report.get("kept_step", trainer.global_step) == trainer.global_step:
        warnings.warn(
            f"Descent stopped after {trainer.global_step} steps at a relative gap of {gap:.1e}, short of "
            f"{schedule.tol:.0e}. Raise trainer.max_epochs{'' if method.weight_decay else ', or use solver=exact'}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Solved(run.scorer(kept), report, curve.points, run.prediction(kept))


class _Run:
    """The `module` that descends on a `problem`, and the errors of its steps."""

    def __init__(self, problem: Problem, method: Method, separable: bool, rho: float, schedule: Schedule) -> None:
        self.problem = problem
        self.offsets = method.adjustment.offsets
        self.predictor: StepPredictor | None = None
        self.alongside: Alongside | None = None
        # Any other kernel descends on its Cholesky factor, whose rows are features with the same inner products.
        self.on_points = problem.space.width is None and not problem.ridge
        features = np.asarray(problem.space.points, dtype=float) if self.on_points else problem.factor.pivoted[0]
        limit = method.adjustment if separable else None
        labels = problem.data.train.labels
        self.module = Descent(features, labels, method.loss(), limit, rho, schedule, self.measure, method.weight_decay)

    def predict_steps(self, options: CurveOptions) -> None:
        """Start the descent that predicts this one, or say why there can be none."""
        try:
            self.predictor = step_predictor(self.problem, self.module, options.theory)
        except (NoPrediction, TooLargeError) as reason:
            say_curve_is_missing(str(reason).rstrip("."), options)
        else:
            self.alongside = Alongside(self.predictor.descent)

    def state(self) -> State:
        """Return the present step."""
        weights, bias = self.module.predictor()
        arrays = {"weights": weights, "bias": bias}
        if self.predictor is not None and self.alongside is not None:
            self.alongside.catch_up(self.module)
            if not self.predictor.descent.diverged:
                arrays["evidence"] = self.predictor.evidence()
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def scorer(self, state: State) -> Scorer:
        weights = state["weights"].numpy()
        bias = state["bias"].numpy()
        if self.on_points:
            return self.problem.scorer_on(None, weights, bias)
        return self.problem.scorer(self.problem.factor.coef_of(weights.T).T, bias)

    def prediction(self, state: State) -> Prediction | None:
        if self.predictor is None or "evidence" not in state:
            return None
        return self.predictor.prediction(state["evidence"].numpy())

    def measure(self) -> Observation:
        """Return the measured and the predicted errors of the present step."""
        state = self.state()
        prediction = self.prediction(state)
        with one_thread():  # torch's threads are still spinning
            test = self.problem.test_errors(self.scorer(state), self.offsets)
            predicted = None if prediction is None else prediction.at(self.offsets)
        return Observation(test, predicted, lambda: state)

    def distances(self, state: State, limit: MarginFit) -> SolverReport:
        """Return how far a step is from the margin solution `limit`, in relative norm and in its class errors."""
        problem = self.problem
        squared_distance = ((state["weights"].numpy() - matmul(self.module.features.T, limit.coef)) ** 2).sum()
        if math.isfinite(self.module.rho):
            squared_distance += self.module.rho * ((state["bias"].numpy() - limit.bias) ** 2).sum()
        reached = problem.test_errors(self.scorer(state), self.offsets).class_error
        at_limit = problem.test_errors(problem.scorer(limit.coef, limit.bias), self.offsets).class_error
        return SolverReport(
            distance_from_limit=math.sqrt(squared_distance / limit.objective),
            class_error_from_limit=float(np.nanmax(np.abs(reached - at_limit))),
        )


def _limit(problem: Problem, method: Method, rho: float) -> tuple[bool, MarginFit | None]:
    """Return whether descent has a margin solution to tend to, and that solution if it is cheap."""
    if not method.has_limit or not problem.space.full or len(problem.space.points) > _LIMIT_ROWS:
        return method.has_limit, None
    try:
        return True, problem.solve(method.adjustment, rho)[0]
    except NotSeparableError as error:
        warnings.warn(f"{error} Descent will minimise the loss, with no margin solution to approach.", stacklevel=2)
        return False, None
