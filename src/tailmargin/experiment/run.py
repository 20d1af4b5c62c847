"""One run as a plain function: from settings to results."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.errors import GOALS, Errors
from tailmargin.exceptions import TooLargeError
from tailmargin.experiment.data import Data
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.learner import Estimate, Learner, Method, Trained
from tailmargin.experiment.mixture_prediction import predict_on_mixture
from tailmargin.experiment.pool import learn_from_rest
from tailmargin.experiment.prediction import LARGEST_GAP, NoPrediction, Prediction
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.model.model import Model
from tailmargin.runs.folder import INDICES, MODEL, RunFolder
from tailmargin.runs.results import INITIAL_FEATURES, Curves, Results, Section, stored_point
from tailmargin.terminal import say
from tailmargin.training.distributed.cluster import cluster_and_rank
from tailmargin.training.settings import CurveOptions, Job
from tailmargin.unlabelled.verdict import PoolVerdict

_TAUS = np.arange(21) / 10


def run(settings: Settings, job: Job, shared: Shared) -> Results:
    """Return the run's results, and save its model and its choice of training examples in the job's folder."""
    learner = settings.learner(settings.data(shared), shared)
    learner, method = settings.loss.choose(learner, settings.backbone, settings.seed, settings.theory)
    if settings.weight_decay:
        method = replace(method, has_limit=False, weight_decay=settings.weight_decay)
    data = learner.data
    is_leader = cluster_and_rank()[1] == 0
    before = paper = None
    if is_leader:
        RunFolder(job.folder).write(INDICES, _training_record(learner))
        before, paper = _predictions(learner, method, settings)
    elif method.has_limit:
        learner.encode()  # which the leader's prediction waits for
    theory = None if before is None else _section(before, method)
    limit = _limit_of(theory) if settings.solver.descends else None

    flat_lines = {} if theory is None else theory.metrics("limit" if limit else "theory", data.class_names)
    flat_lines |= {} if paper is None else paper.metrics("paper", data.class_names)
    trained = _train(settings, learner, method, job, flat_lines, shared)
    method = trained.method or method
    if trained.prediction is not None and (theory is None or settings.keep_by is not None):
        theory = _section(trained.prediction, method)
        if method.estimate is not None:  # tuning estimated the margin solution, which is not the step that was kept
            method = replace(method, estimate=_as_estimate(trained.prediction, method, data))
    verdict = None
    if is_leader:
        estimate = _estimate(trained, method, before, data)
        if data.unlabelled is not None:
            objective = getattr(settings.loss, "objective", GOALS[0])
            verdict, changed = learn_from_rest(data, trained, method, estimate, objective, settings.seed)
            if changed is not None:
                trained = changed.trained
                method = changed.method
                estimate = changed.estimate
                theory = _section(changed.prediction, method)
        _finished_model(trained, method, estimate, verdict).write(job.folder / MODEL)
        if trained.tidy is not None:
            trained.tidy(job.folder)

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
        paper=paper if settings.keep_by is None else None,  # it says nothing of an earlier step
        limit=limit,
        curve=trained.curve,
        kernel=trained.kernel,
        auto=method.auto,
        unlabelled=None if verdict is None else verdict.to_dict(),
        tau_curve=_tau_curves(method, trained.test_errors) or None,
    )


def _training_record(learner: Learner) -> dict[str, Any]:
    """Return what train_indices.json holds: the examples, and what tells their encoder from any other."""
    record = learner.data.chosen()
    if pretrained := learner.pretrained:
        record["encoder"] = {"checksum": pretrained.checksum, "sample": pretrained.sample}
    return record


def _predictions(learner: Learner, method: Method, settings: Settings) -> tuple[Prediction | None, Section | None]:
    """Return the prediction for where training ends, and on the mixture the paper's beside it."""

    def by_learner() -> Prediction | None:
        return learner.predict(method.adjustment, settings.theory == "class_means") if method.has_limit else None

    own = _attempted(by_learner, learner, method, settings)
    if settings.theory != "auto" or learner.data.sample is None or not isinstance(learner, KernelLearner):
        return own, None
    paper = None if own is None else Section.of(own.at(method.adjustment.offsets), **own.details)
    return _attempted(partial(predict_on_mixture, learner, method), learner, method, settings), paper


def _attempted(
    predict: Callable[[], Prediction | None], learner: Learner, method: Method, settings: Settings
) -> Prediction | None:
    """Return the prediction, or None, with the reason in a warning if that is unexpected."""
    try:
        prediction = predict()
    except (NoPrediction, TooLargeError) as reason:
        limit = "the margin solution" if method.has_limit else "the limit"
        of_what = f" for {limit}" if settings.solver.predicts_curve else ""
        warnings.warn(f"There is no prediction{of_what}: {str(reason).rstrip('.')}.", stacklevel=2)
        return None
    if prediction is None:
        return None
    # Macro F1 is weighted by the class sizes before any undersampling.
    return replace(prediction, at=lambda offsets: replace(prediction.at(offsets), counts=learner.data.counts))


def _section(prediction: Prediction, method: Method) -> Section:
    """Return the prediction as the results hold it."""
    curves = {"tau_curve": _tau_curves(method, prediction.at)} if method.tau_units else {}
    return Section.of(prediction.at(method.adjustment.offsets), **prediction.details, **curves)


def _limit_of(theory: Section | None) -> Section | None:
    """Return the prediction for the margin solution as the limit of descent, which for a network it is not."""
    if theory is None or theory.source == INITIAL_FEATURES:
        return None
    return replace(theory, details={key: value for key, value in theory.details.items() if key != "tau_curve"})


def _train(
    settings: Settings, learner: Learner, method: Method, job: Job, flat_lines: dict[str, float], shared: Shared
) -> Trained:
    """Return the trained model. Offsets are applied after training, so jobs that differ only in them may share one."""
    key = {**vars(settings), "loss": settings.loss.in_training(), **method.adjustment.to_dict()}
    if not settings.follows_offsets:
        key["offsets"] = method.auto
    options = CurveOptions(flat_lines, settings.solver.predicts_curve, settings.theory, settings.keep_by)
    is_reused = shared.holds("model", key)
    if is_reused:
        say("Only the offsets differ from the last job, so its model is used; only that run has a training curve.")
    trained = shared.get("model", key, lambda: learner.train(method, replace(job, seed=settings.seed), options))
    return replace(trained, curve=None) if is_reused else trained


def _estimate(trained: Trained, method: Method, before: Prediction | None, data: Data) -> Estimate | None:
    """Return the errors to expect of the trained model, given the prediction from `before` training.

    That prediction and the estimate of tuning are for the margin solution. They say little of a step far from it.
    """
    is_near_solution = (trained.solver.get("gap") or 0.0) <= LARGEST_GAP
    if method.estimate is not None and is_near_solution:
        return method.estimate
    prediction = trained.prediction
    is_of_this_model = before is not None and before.details["source"] != INITIAL_FEATURES
    if is_of_this_model and is_near_solution and "kept_step" not in trained.solver:
        prediction = before
    return None if prediction is None else _as_estimate(prediction, method, data)


def _as_estimate(prediction: Prediction, method: Method, data: Data) -> Estimate:
    return Estimate(prediction.at(method.adjustment.offsets), prediction.held_out, data.train.origin)


def _finished_model(trained: Trained, method: Method, estimate: Estimate | None, pool: PoolVerdict | None) -> Model:
    """Return the trained model with its offsets, and with any `estimate` of its errors on new data."""
    scorer = replace(trained.model.scorer, offsets=method.adjustment.offsets)
    chosen = {**(trained.kernel or {}), **(method.auto or {})}
    if pool is not None:
        chosen["unlabelled"] = pool.to_dict()
    model = replace(trained.model, scorer=scorer, settings_=chosen)
    if estimate is None:
        return model
    model = replace(model, errors=estimate.errors)
    return model if estimate.held_out is None else model.with_held_out(estimate.held_out, estimate.origin)


def _tau_curves(method: Method, errors_at: Callable[[Array], Errors]) -> Curves:
    """Return the errors at each `tau` under each rule."""
    return {
        rule: [{"tau": float(tau)} | stored_point(errors_at(tau * unit)) for tau in _TAUS]
        for rule, unit in method.tau_units.items()
    }
