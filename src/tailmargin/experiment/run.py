"""One run as a plain function: from settings to results."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import TooLargeError
from tailmargin.experiment.data import Data
from tailmargin.experiment.learner import Estimate, Learner, Method, Trained
from tailmargin.experiment.prediction import LARGEST_GAP, NoPrediction, Prediction
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.model.model import Model
from tailmargin.runs.folder import INDICES, MODEL, RunFolder
from tailmargin.runs.results import INITIAL_FEATURES, MANY_CLASSES, Curves, Results, Section
from tailmargin.terminal import say
from tailmargin.training.ranks import cluster_and_rank
from tailmargin.training.settings import Job

_TAUS = np.arange(21) / 10


def run(settings: Settings, job: Job, shared: Shared) -> Results:
    """Return the run's results, and save its model and its choice of training examples in the job's folder."""
    learner = settings.learner(settings.data(shared), shared)
    learner, method = settings.loss.choose(learner, settings.backbone, settings.seed)
    data = learner.data
    is_leader = cluster_and_rank()[1] == 0
    prediction = None
    if is_leader:
        RunFolder(job.folder).write(INDICES, _training_record(learner))
        prediction = _predict(learner, method, settings.class_means)
    elif method.has_limit:
        learner.encode()  # which the leader's prediction waits for
    theory, predicted = (None, None) if prediction is None else _theory(prediction, method, data)

    trained = _train(settings, learner, method, job, theory, shared)
    method = trained.method or method
    if is_leader:
        _finished_model(trained, method, method.estimate or predicted).save(job.folder / MODEL)
        if trained.save_weights is not None:
            trained.save_weights(job.folder)

    offsets = method.adjustment.offsets
    test = trained.test_errors(offsets)
    return Results(
        class_names=data.class_names,
        counts=data.counts,
        adjustment=method.adjustment,
        train=Section.of(data.errors(data.train, trained.train_scores, offsets)),
        test=Section.of(test),
        confusion=test.confusion.round(6),
        theory=theory,
        solver={"name": settings.solver.name, **trained.solver},
        estimate=None if method.estimate is None else Section.of(method.estimate.errors),
        kernel=trained.kernel,
        auto=method.auto,
        tau_curve=_tau_curves(method, trained.test_errors) or None,
    )


def _training_record(learner: Learner) -> dict[str, Any]:
    """Return what train_indices.json holds: the examples, and what tells their encoder from any other."""
    record = learner.data.chosen()
    if pretrained := learner.pretrained:
        record["encoder"] = {"checksum": pretrained.checksum, "sample": pretrained.sample}
    return record


def _predict(learner: Learner, method: Method, class_means: bool) -> Prediction | None:
    """Return the prediction of the run's errors, or None, with the reason in a warning if that is unexpected."""
    if not method.has_limit:
        return None
    try:
        prediction = learner.predict(method.adjustment, class_means)
    except (NoPrediction, TooLargeError) as reason:
        warnings.warn(f"There is no prediction: {str(reason).rstrip('.')}.", stacklevel=2)
        return None
    # Macro F1 is weighted by the class sizes before any undersampling.
    return replace(prediction, at=lambda offsets: replace(prediction.at(offsets), counts=learner.data.counts))


def _theory(prediction: Prediction, method: Method, data: Data) -> tuple[Section, Estimate | None]:
    """Return the prediction as the results hold it, and as the model does if it is a prediction for that model."""
    errors = prediction.at(method.adjustment.offsets)
    curves = {"tau_curve": _tau_curves(method, prediction.at)} if method.tau_units else {}
    section = Section.of(errors, **prediction.details, **curves)
    return section, None if section.source == INITIAL_FEATURES else Estimate(errors, prediction.held_out, data.origin)


def _train(
    settings: Settings, learner: Learner, method: Method, job: Job, theory: Section | None, shared: Shared
) -> Trained:
    """Return the trained model. Offsets are applied after training, so jobs that differ only in them share one."""
    key = {**vars(settings), "loss": settings.loss.in_training(), **method.adjustment.to_dict(), "offsets": method.auto}
    if shared.holds("model", key):
        say("Only the offsets differ from the last job, so its model is used; the training curve is in that run.")
    lines = theory.metrics("theory", learner.data.class_names) if theory else {}
    return shared.get("model", key, lambda: learner.train(method, job, lines))


def _finished_model(trained: Trained, method: Method, estimate: Estimate | None) -> Model:
    """Return the trained model with its offsets, and with any `estimate` of its errors on new data."""
    scorer = replace(trained.model.scorer, offsets=method.adjustment.offsets)
    model = replace(trained.model, scorer=scorer, settings_={**(trained.kernel or {}), **(method.auto or {})})
    # Estimates are of the margin solution, and say little of a descent that stopped far from it.
    if estimate is None or (trained.solver.get("gap") or 0.0) > LARGEST_GAP:
        return model
    model = replace(model, estimated_errors_=estimate.errors)
    return model if estimate.held_out is None else model.with_held_out(estimate.held_out, estimate.origin)


def _tau_curves(method: Method, errors_at: Callable[[Array], Errors]) -> Curves:
    """Return the errors at each `tau` under each rule. With many classes, a point has only its summaries."""
    left_out = ("class_error", "interval") if len(method.adjustment.offsets) > MANY_CLASSES else ()

    def point(tau: float, unit: Array) -> dict[str, Any]:
        errors = errors_at(tau * unit).to_dict()
        return {"tau": tau} | {key: value for key, value in errors.items() if key not in left_out}

    return {rule: [point(float(tau), unit) for tau in _TAUS] for rule, unit in method.tau_units.items()}
