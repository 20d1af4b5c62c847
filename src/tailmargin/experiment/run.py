"""One run as a plain function: from a checked config to its results."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.exceptions import InputError, NotSeparableError
from tailmargin.experiment import prediction
from tailmargin.experiment.auto import tune_automatically
from tailmargin.experiment.config import NETWORKS, NO_MARGIN_FORM, Config, essence
from tailmargin.experiment.data import Data, load_data
from tailmargin.experiment.folder import INDICES, RunFolder
from tailmargin.experiment.kernel_training import train_kernel
from tailmargin.experiment.method import make_adjustment
from tailmargin.experiment.model import Model, metrics
from tailmargin.experiment.problem import Problem, load_problem
from tailmargin.experiment.processes import Job, cluster_and_rank
from tailmargin.experiment.shared import is_held, shared
from tailmargin.terminal import say

_TAUS = np.arange(21) / 10


def run(config: Config, job: Job) -> dict[str, Any]:
    """Train, save the model and the training indices in the job's folder, and return what results.json holds."""
    data, leader = load_data(config), cluster_and_rank()[1] == 0
    if leader:
        _save_indices(RunFolder(job.folder), data)
    extras: dict[str, Any] = {"estimate": None}
    if config["backbone"]["name"] in NETWORKS:
        from tailmargin.experiment.network_training import initial_head, make_network, train_network

        network, adjustment = make_network(config, data), make_adjustment(config, data)
        theory = _theory(config, data, adjustment, lambda: initial_head(network, data))
        lines = metrics("theory", theory, data.class_names)
        model = _trained(config, adjustment, lambda: train_network(config, network, data, adjustment, job, lines))
    else:
        if config["loss"].get("tuning") == "auto":
            config, adjustment, extras = tune_automatically(config, data)
        else:
            adjustment = make_adjustment(config, data)
        problem = load_problem(config, data)
        theory = _theory(config, data, adjustment, lambda: problem)
        lines = metrics("theory", theory, data.class_names)
        model = _trained(config, adjustment, lambda: train_kernel(config, problem, adjustment, job, lines))
        extras["kernel"] = {"width": problem.kernel.width, "ridge": problem.ridge, "rho": config["backbone"]["rho"]}
    if leader:
        model.save(job.folder)
    if curves := _tau_curves(config, data, lambda offsets: model.test_errors(offsets).to_dict()):
        extras["tau_curve"] = curves
    return {
        "class_names": data.class_names,
        "counts": data.counts.tolist(),
        "adjustment": adjustment.to_dict(),
        **scored(model, data, adjustment),
        "theory": theory,
        "solver": model.solver,
        **extras,
    }


def scored(model: Model, data: Data, adjustment: Adjustment) -> dict[str, Any]:
    test = model.test_errors(adjustment.offsets)
    return {
        "train": data.errors(data.train, model.train_scores - adjustment.offsets).to_dict(),
        "test": test.to_dict(),
        "confusion": test.confusion.round(6).tolist(),
    }


def _trained(config: Config, adjustment: Adjustment, train: Callable[[], Model]) -> Model:
    """Offsets are applied after training, so jobs that differ only in them share one model."""
    loss = {
        key: value
        for key, value in config["loss"].items()
        if key not in ("tau", "tuning") or config["loss"]["name"] == "vs"
    }
    key = [essence(config, "loss"), loss, adjustment.margins.tolist(), adjustment.temperatures.tolist()]
    if is_held("model", key):
        say("Only the offsets differ from the last job, so its model is used; the training curve is in that run.")
    return shared("model", key, train)


def _theory(config: Config, data: Data, adjustment: Adjustment, load: Callable[[], Problem]) -> dict[str, Any] | None:
    if config["loss"]["name"] in NO_MARGIN_FORM:
        return None
    try:
        predicted = _predict(config, data, adjustment, load())
    except prediction.NoPrediction as reason:
        warnings.warn(f"There is no prediction: {reason}.", stacklevel=2)
        return None
    theory = {**predicted.to_dict(adjustment.offsets, data.counts), **predicted.details}
    if config["backbone"]["name"] in NETWORKS:
        theory["source"] = "initial features"
    if curves := _tau_curves(config, data, lambda offsets: predicted.to_dict(offsets, data.counts)):
        theory["tau_curve"] = curves
    return theory


def _predict(config: Config, data: Data, adjustment: Adjustment, problem: Problem) -> prediction.Prediction:
    rho, ridge, solver = config["backbone"]["rho"], config["backbone"].get("ridge", 0.0), config["solver"]
    if data.sample is not None and data.test is None:
        return prediction.from_mixture(data.sample.mixture, adjustment, rho, ridge)
    if data.sample is not None or config["theory"] == "class_means":
        return prediction.from_class_means(problem, adjustment, rho, ridge)
    if solver["name"] == "exact":
        return prediction.from_solution(
            problem, problem.solve(adjustment, rho, solver["tol"], solver["max_iter"])[0], adjustment, rho
        )
    try:
        return prediction.from_solution(problem, problem.solve(adjustment, rho, 1e-8)[0], adjustment, rho)
    except NotSeparableError:
        raise prediction.NoPrediction("the classes cannot be separated. Set backbone.ridge above 0") from None
    except InputError as error:
        raise prediction.NoPrediction(str(error).rstrip(".")) from None


def _tau_curves(config: Config, data: Data, errors: Callable[[Array], dict[str, Any]]) -> dict[str, Any]:
    """The errors of one model at every `tau`, under both rules."""
    curves = {}
    if config["loss"]["name"] == "la" and config["loss"].get("tuning") in ("theory", "standard"):
        for rule in ("theory", "standard"):
            unit = make_adjustment({**config, "loss": {**config["loss"], "tuning": rule, "tau": 1.0}}, data).offsets
            curves[rule] = [{"tau": float(tau), **errors(tau * unit)} for tau in _TAUS]
    return curves


def _save_indices(folder: RunFolder, data: Data) -> None:
    content: dict[str, Any] = {"indices": data.train.indices, "labels": data.train.labels}
    if isinstance(data.train.inputs, Images) and data.train.inputs.in_files:
        content["files"] = data.train.inputs.items
    folder.write(INDICES, content)
