"""A run's config as it is stored and shown."""

import copy
from typing import Any

Config = dict[str, Any]
BOOKKEEPING = ("launcher", "logger", "resume", "objective")  # they decide nothing of a run's results

_MODELS = ("encoder", "backbone")
_LOSSES = "tailmargin.training.losses"
# Each key that format 1 lacks, with the value that a config without it means. A new key is added here.
_ADDED: Config = {"theory": "auto", "objective": "auto"}
_ADDED_TO_OPTIONS: dict[tuple[str, str], Config] = {
    ("loss", "weighted"): {"_target_": f"{_LOSSES}.WeightedLoss"},
    ("loss", "focal"): {"_target_": f"{_LOSSES}.FocalLoss"},
    ("loss", "ldam"): {"_target_": f"{_LOSSES}.LDAMLoss"},
    ("solver", "gd"): {"curve": True, "keep": "last"},
    **{("backbone", name): {"rank": "auto", "weight_decay": 0.0} for name in ("linear", "rbf")},
    ("dataset", "gmm"): {"spectrum": 0.0, "noise": 1.0},
    ("dataset", "features"): {"standardise": False, "test_share": None, "group": None, "rules": 4},
    ("dataset", "folder"): {"test_share": None, "group": None, "rules": 4},
    ("dataset", "list"): {"group": None, "rules": 4},
    ("dataset", "table"): {"group": None, "image": None, "with_columns": False, "kinds": None}
    | {"separator": None, "rules": 4},
    **{("dataset", name): {"draw": "own"} for name in ("cifar10", "cifar100", "cifar_lt")},
    **{(group, name): {"preprocess": None, "crop": True} for group in _MODELS for name in ("clip", "timm")},
    **{(group, "hf"): {"crop": True} for group in _MODELS},
}
_ADDED_TO_FROZEN_MODELS: Config = {"precision": "float32"}
_ADDED_TO_REAL_DATA: Config = {"label_noise": None, "unlabelled": "none"}
_ADDED_TO_NETWORKS: Config = {
    "head": "default",
    "head_lr": None,
    "cosine_scale": None,
    "ridge": 0.0,
    "refit": None,
    "adapter": "none",
    "adapter_rank": 8,
}
_NETWORK_KEYS_OF_FORMAT_5: Config = {
    "start": None,
    "batch_norm": "frozen",
    "dropout": False,
    "lws": False,
    "tau_norm": None,
    "decay_bias": False,
    "sam": 0.0,
    "scheduler": "cosine",
    "warmup_epochs": 0.0,
    "milestones": [0.8, 0.9],
    "step_factor": 0.1,
    "sampler": "random",
    "mixup": 0.0,
    "drw": None,
    "drw_beta": 0.9999,
    "normalise_weights": False,
    "relative_counts": False,
    "compile": False,
}


def upgraded(config: Config) -> Config:
    """Return a copy of a stored `config` with the keys added since, so that it equals the same one today."""
    config = copy.deepcopy(config)
    if predates_full_theory(config):
        config["theory"] = "paper"
    for (group, name), added in _ADDED_TO_OPTIONS.items():
        node = config.get(group, {})
        is_users_part = "rule" in node or "loader" in node
        if node.get("name") == name and not is_users_part:
            _add_missing(node, added)
    if "optimizer" in config.get("backbone", {}):  # a user's own network has any name
        _add_missing(config["backbone"], _ADDED_TO_NETWORKS | _NETWORK_KEYS_OF_FORMAT_5)
    elif config.get("trainer", {}).get("precision") == "32-true":  # the earlier default, which only a network reads
        config["trainer"]["precision"] = "auto"
    if config.get("encoder", {}).get("name") in ("clip", "hf", "timm"):
        _add_missing(config["encoder"], _ADDED_TO_FROZEN_MODELS)
    if config.get("dataset") and not is_on_mixture(config):
        _add_missing(config["dataset"], _ADDED_TO_REAL_DATA)
    _add_missing(config.get("trainer", {}), {"callbacks": None})
    _add_missing(config, _ADDED)
    return config


def is_on_mixture(config: Config) -> bool:
    dataset = config.get("dataset", {})
    return dataset.get("name") == "gmm" and "loader" not in dataset


def predates_full_theory(config: Config) -> bool:
    """Return whether a stored `config` is of a run on the mixture for which `theory=auto` meant the paper's."""
    return is_on_mixture(config) and "spectrum" not in config["dataset"] and config.get("theory", "auto") == "auto"


def as_trained(record: Config) -> Config:
    """Return a run's `record` without the keys that its user added to a network before they meant anything."""
    backbone = record.get("config", {}).get("backbone", {})
    if "defaults" in record or "optimizer" not in backbone:
        return record
    unread = tuple(f"backbone.{key}=" for key in _NETWORK_KEYS_OF_FORMAT_5)
    read = {key: value for key, value in backbone.items() if key not in _NETWORK_KEYS_OF_FORMAT_5}
    overrides = [item for item in record["overrides"] if not item.lstrip("+").startswith(unread)]
    return {**record, "config": {**record["config"], "backbone": read}, "overrides": overrides}


def _add_missing(node: Config, defaults: Config) -> None:
    for key, value in defaults.items():
        node.setdefault(key, copy.copy(value))


def essence(config: Config, *also_without: str) -> Config:
    """Return the part of `config` that decides a run's results, less the top-level keys in `also_without`."""
    config = with_kept_metric(upgraded(config))
    return {key: value for key, value in config.items() if key not in (*BOOKKEEPING, *also_without)}


def kept_metric(config: Config) -> str | None:
    """Return the metric by which `solver.keep=predicted` chooses its step, or None if the last is kept.

    It is the metric that `objective` names, and is predicted even if the objective itself is measured.
    """
    if config.get("solver", {}).get("keep") != "predicted":
        return None
    objective = str(config["objective"])
    return "worst_class_error" if objective == "auto" else objective.rpartition("/")[2]


def with_kept_metric(config: Config) -> Config:
    """Return `config` with any `kept_metric` as `solver.kept_by`, since the objective then decides the results."""
    metric = kept_metric(config)
    return config if metric is None else {**config, "solver": {**config["solver"], "kept_by": metric}}


def is_bookkeeping(key: str) -> bool:
    """Return whether the dotted `key` decides nothing of a run's results."""
    return key.split(".")[0] in BOOKKEEPING


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return `config` with its keys as on the command line: `loss.gamma`, and `loss` for the group's choice."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
            if key == "name" and prefix:
                flat[prefix[:-1]] = value
    return flat
