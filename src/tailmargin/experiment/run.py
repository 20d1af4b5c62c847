"""One run as a plain function: from settings to results."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import TooLargeError
from tailmargin.experiment.model import Learner, Method, Model
from tailmargin.experiment.prediction import NoPrediction
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.runs.folder import INDICES, RunFolder
from tailmargin.runs.results import MANY_CLASSES, Curves, Results, Section, SolverReport
from tailmargin.terminal import say
from tailmargin.training.ranks import cluster_and_rank
from tailmargin.training.settings import Job

_TAUS = np.arange(21) / 10


def run(settings: Settings, job: Job, shared: Shared) -> Results:
    """Also saves the model and the choice of training examples in the job's folder."""
    data = settings.data(shared)
    learner = settings.learner(data, shared)
    learner, method = settings.loss.choose(learner, settings.backbone, settings.seed)
    if leader := cluster_and_rank()[1] == 0:
        RunFolder(job.folder).write(INDICES, learner.data.chosen())
    elif method.has_limit:
        learner.encode()  # which the leader's prediction waits for
    theory = _predict(learner, method, settings.class_means) if leader else None
    model = _train(settings, learner, method, job, theory, shared)
    if leader:
        model.save(job.folder)
    return results_of(model, learner, model.method or method, theory, {"name": settings.solver.name, **model.solver})


def results_of(model: Model, learner: Learner, method: Method, theory: Section | None, solver: SolverReport) -> Results:
    data, offsets = learner.data, method.adjustment.offsets
    test = model.test_errors(offsets)
    return Results(
        class_names=data.class_names,
        counts=data.counts,
        adjustment=method.adjustment,
        train=Section.of(data.errors(data.train, model.train_scores, offsets)),
        test=Section.of(test),
        confusion=test.confusion.round(6),
        theory=theory,
        solver=solver,
        estimate=method.estimate,
        kernel=model.kernel,
        auto=method.auto,
        tau_curve=_tau_curves(method, model.test_errors) or None,
    )


def _predict(learner: Learner, method: Method, class_means: bool) -> Section | None:
    if not method.has_limit:
        return None
    try:
        predicted = learner.predict(method.adjustment, class_means)
    except (NoPrediction, TooLargeError) as reason:
        warnings.warn(f"There is no prediction: {str(reason).rstrip('.')}.", stacklevel=2)
        return None

    def errors(offsets: Array) -> Errors:
        # Macro F1 is weighted by the class sizes before any undersampling.
        return replace(predicted.at(offsets), counts=learner.data.counts)

    curves = {"tau_curve": _tau_curves(method, errors)} if method.tau_units else {}
    return Section.of(errors(method.adjustment.offsets), **predicted.details, **curves)


def _train(
    settings: Settings, learner: Learner, method: Method, job: Job, theory: Section | None, shared: Shared
) -> Model:
    """Offsets are applied after training, so jobs that differ only in them share one model."""
    key = {**vars(settings), "loss": settings.loss.in_training(), **method.adjustment.to_dict(), "offsets": method.auto}
    if shared.holds("model", key):
        say("Only the offsets differ from the last job, so its model is used; the training curve is in that run.")
    lines = theory.metrics("theory", learner.data.class_names) if theory else {}
    return shared.get("model", key, lambda: learner.train(method, job, lines))


def _tau_curves(method: Method, errors: Callable[[Array], Errors]) -> Curves:
    """With many classes, a point has only its summaries."""
    left_out = ("class_error", "interval") if len(method.adjustment.offsets) > MANY_CLASSES else ()

    def point(tau: float, unit: Array) -> dict[str, Any]:
        return {"tau": tau} | {key: value for key, value in errors(tau * unit).to_dict().items() if key not in left_out}

    return {rule: [point(float(tau), unit) for tau in _TAUS] for rule, unit in method.tau_units.items()}
