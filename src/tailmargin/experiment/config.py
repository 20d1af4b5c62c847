"""Find, compose and check the config. Past this point it is a plain dictionary."""

import copy
import hashlib
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from tailmargin.checks import bias_penalty, choice, number, whole
from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.theory.rules import METHODS, WITH_OFFSETS

Config = dict[str, Any]
NETWORKS = ("clip", "timm")
NO_MARGIN_FORM = ("weighted", "focal", "ldam")
LAUNCH_VARIABLE = "TAILMARGIN_LAUNCH"
PATH_KEYS = ("dataset.path", "encoder.model", "encoder.weights", "backbone.model", "backbone.weights")
_BOOKKEEPING = ("launcher", "logger", "resume")


def conf_folder() -> Path:
    """The checkout's `conf` if this is one, else the copy in the wheel."""
    package = Path(__file__).resolve().parents[1]
    return package.parents[1] / "conf" if package.parent.name == "src" else package / "conf"


def compose(overrides: Iterable[str]) -> Config:
    """The config that `train.py` would run with these overrides."""
    from hydra import compose as hydra_compose
    from hydra import initialize_config_dir
    from hydra.errors import HydraException

    from tailmargin.experiment.arguments import explain, open_trainer_keys

    try:
        with initialize_config_dir(str(conf_folder()), version_base="1.3"):
            return plain(hydra_compose("config", open_trainer_keys(overrides)))
    except HydraException as error:
        raise explain(error) from None


def plain(config: DictConfig) -> Config:
    result: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return result


def run_name(overrides: Iterable[str]) -> str:
    """The overrides that say what was run, without those that say where."""
    items = (item.lstrip("+") for item in overrides)
    return ",".join(item for item in items if re.split("[.=/]", item)[0] not in (*_BOOKKEEPING, "hydra")) or "default"


def folder_name(overrides: Iterable[str]) -> str:
    """A job's folder follows its overrides, not its number, so a sweep can be reordered or extended in place."""
    name = ",".join(sorted(run_name([item]) for item in overrides if run_name([item]) != "default")) or "default"
    safe = re.sub(r"[^\w.,=+-]", "_", name, flags=re.ASCII)
    return (
        name
        if safe == name and len(name) <= 120
        else f"{safe[-100:].lstrip('.')}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    )


def essence(config: Config, *also_without: str) -> Config:
    """What decides a run's results."""
    return {key: value for key, value in config.items() if key not in (*_BOOKKEEPING, *also_without)}


def with_absolute_paths(config: Config) -> Config:
    """So that a run can be resumed and evaluated from any folder."""
    config = copy.deepcopy(config)
    if config["dataset"].get("path") is not None:
        config["dataset"]["path"] = os.path.abspath(os.path.expanduser(str(config["dataset"]["path"])))
    for group in (config["encoder"], config["backbone"]):
        for key in ("model", "weights"):
            if group.get(key) is not None:
                prefix, name = (
                    ("local-dir:", text[10:]) if (text := str(group[key])).startswith("local-dir:") else ("", text)
                )
                path = Path(os.path.abspath(os.path.expanduser(name)))
                group[key] = f"{prefix}{path}" if prefix or path.is_file() else text
    return config


def checked(config: Config) -> Config:
    """A copy with numbers as numbers, or an error that names the key. Dataset keys are checked as the data is read."""
    config = with_absolute_paths(config)
    dataset, backbone, encoder, solver = (config[name] for name in ("dataset", "backbone", "encoder", "solver"))
    config["seed"] = whole("seed", config["seed"], 0)
    dataset["seed"] = whole("dataset.seed", config["seed"] if dataset["seed"] is None else dataset["seed"], 0)
    backbone["rho"] = bias_penalty(backbone["rho"], "backbone.rho")
    choice("backbone", backbone["name"], ("linear", "rbf", *NETWORKS))
    config["theory"] = choice("theory", config.get("theory", "auto"), ("auto", "class_means"))
    choice("solver", solver["name"], ("gd", "exact", "cvxpy"))
    solver["tol"] = number("solver.tol", solver["tol"], above=0, below=1)
    if solver["name"] == "gd":
        choice("solver.step", solver["step"], ("accelerated", "polyak"))
        solver["steps_per_epoch"] = whole("solver.steps_per_epoch", solver["steps_per_epoch"])
    for name, group in (("encoder", encoder), ("backbone", backbone)):
        if group.get("size") is not None:
            group["size"] = whole(f"{name}.size", group["size"])
    if backbone["name"] in NETWORKS:
        _check_network(config)
    else:
        backbone["ridge"] = number("backbone.ridge", backbone["ridge"], least=0)
        if backbone.get("width") is not None:
            backbone["width"] = number("backbone.width", backbone["width"], above=0)
    _check_loss(config)
    return config


def warn_of_unused(config: Config, overrides: Iterable[str]) -> None:
    """Overrides that other settings leave without effect. A sweep may mix such jobs with others, so it is no error."""
    dataset, solver = config["dataset"], config["solver"]["name"]
    for key in (item.partition("=")[0].lstrip("+") for item in overrides):
        shapes = key in ("dataset.n_max", "dataset.ratio")
        if key.split(".")[0] == "trainer" and solver != "gd":
            cause = f"solver={solver}, which does not use Lightning. Set solver=gd"
        elif (shapes or key == "dataset.profile") and dataset["counts"] is not None and dataset["name"] != "gmm":
            cause = "dataset.counts set. Add dataset.counts=null"
        elif shapes and dataset["profile"] == "all":
            cause = "dataset.profile=all. Set dataset.profile=exponential"
        else:
            continue
        warnings.warn(f"{key} has no effect with {cause} to use it.", stacklevel=2)


def _check_network(config: Config) -> None:
    backbone = config["backbone"]
    if config["solver"]["name"] != "gd":
        raise InputError(
            f"backbone={backbone['name']} is fine-tuned, so it needs solver=gd. "
            f"For an exact solve on its features use backbone=rbf encoder={backbone['name']}."
        )
    if config["encoder"]["name"] != "pixels":
        raise InputError(
            f"backbone={backbone['name']} reads the images itself. Leave out encoder={config['encoder']['name']}."
        )
    choice("backbone.optimizer", backbone["optimizer"], ("sgd", "adamw"))
    backbone["lr"] = number("backbone.lr", backbone["lr"], least=0)
    backbone["batch_size"] = whole("backbone.batch_size", backbone["batch_size"])
    backbone["workers"] = whole("backbone.workers", backbone["workers"], 0)
    for key in ("momentum", "weight_decay"):
        backbone[key] = number(f"backbone.{key}", backbone[key], least=0)
    for key in ("head_only", "augment"):
        choice(f"backbone.{key}", backbone[key], (True, False))


def _check_loss(config: Config) -> None:
    loss, name, solver = config["loss"], config["loss"]["name"], config["solver"]["name"]
    if "rule" in loss:
        return
    for key in set(loss) - {"name", "tuning", "objective", "choose_method"}:
        loss[key] = number(f"loss.{key}", loss[key])
    if name in NO_MARGIN_FORM and solver != "gd":
        raise InputError(f"loss={name} has no margin form, so solver={solver} cannot train it. Use solver=gd.")
    if choice("loss", name, (*METHODS, *NO_MARGIN_FORM, "vs", "undersample")) not in METHODS:
        return
    choice("loss.objective", loss["objective"], OBJECTIVES)
    choice("loss.choose_method", loss["choose_method"], (True, False))
    tuning = choice("loss.tuning", loss["tuning"], ("theory", "standard", "optimal", "auto"))
    if tuning == "optimal" and (config["dataset"]["name"], config["backbone"]["name"]) != ("gmm", "linear"):
        raise InputError(
            "loss.tuning=optimal needs dataset=gmm and backbone=linear, where the theory knows the data. "
            "Use loss.tuning=auto otherwise."
        )
    if tuning == "auto" and config["backbone"]["name"] in NETWORKS:
        raise InputError(
            "loss.tuning=auto needs backbone=linear or backbone=rbf. Use encoder=clip or encoder=timm with one."
        )
    for key, used in (("gamma", name not in ("ce", "la")), ("tau", name in WITH_OFFSETS)):
        if loss[key] != 1 and (not used or tuning == "auto"):
            warnings.warn(
                f"loss.{key} has no effect with {'loss.tuning=auto' if used else f'loss={name}'}.", stacklevel=2
            )


OmegaConf.register_new_resolver("tailmargin_folder", folder_name, replace=True)
OmegaConf.register_new_resolver("tailmargin_launch", lambda: os.environ.get(LAUNCH_VARIABLE, "")[:4], replace=True)
