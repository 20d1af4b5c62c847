"""From a config dictionary to typed settings."""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from typing import TypeVar

from tailmargin.checks import choice, whole
from tailmargin.exceptions import InputError
from tailmargin.experiment.options.backbones import Backbone
from tailmargin.experiment.options.datasets import Source
from tailmargin.experiment.options.encoders import Encoding
from tailmargin.experiment.options.losses import Loss
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.settings import Settings
from tailmargin.launch.config import completed
from tailmargin.option import Option
from tailmargin.runs.config import Config, kept_metric
from tailmargin.training.settings import TrainerSettings

T = TypeVar("T", bound=Option)


def _subclasses(base: type[T]) -> Iterator[type[T]]:
    """Yield the direct and indirect subclasses of `base`."""
    for subclass in base.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _chosen_subclass(base: type[T], node: Config, name: str) -> type[T]:
    """Return the subclass of `base` whose marker is a key of `node`, or else the one that `name` chooses."""
    by_name = {}
    for subclass in _subclasses(base):
        declared = vars(subclass)  # an inherited marker or name does not count
        if declared.get("marker") in node:
            return subclass
        by_name.update(dict.fromkeys(declared.get("names", ()), subclass))
    return by_name[choice(base.section, name, by_name)]


def option_of(base: type[T], node: Config) -> T:
    """Return the option that a config group's `node` describes, as an instance of a subclass of `base`."""
    node = {"name": "own", **node}
    subclass = _chosen_subclass(base, node, node["name"])
    defaults = {field.name: field.default for field in fields(subclass)}
    values = {key: value for key, value in node.items() if key in defaults and key != "arguments"}
    others = {key: value for key, value in node.items() if key not in values}
    if "arguments" in defaults:
        values["arguments"] = others
    missing = [key for key, default in defaults.items() if key not in values and default is MISSING]
    if missing:
        raise InputError(
            f"{base.section}={node['name']} lacks {', '.join(missing)}. "
            f"Add them to its YAML file, or put a file of conf/{base.section} among its defaults."
        )
    return subclass(**values)


def foreign_keys(base: type[Option], node: Config) -> list[str]:
    """Return the keys of a config group's `node` that its option does not have."""
    names = {field.name for field in fields(_chosen_subclass(base, node, node.get("name", "own")))}
    return [] if "arguments" in names else [key for key in node if key not in names]


def settings_of(config: Config) -> Settings:
    """Return the checked settings of `config`. A dataset without a seed of its own takes the run's."""
    config = completed(config)
    seed = whole("seed", config["seed"], 0)
    dataset = config["dataset"]
    if dataset.get("seed") is None:
        dataset = {**dataset, "seed": seed}
    return Settings(
        dataset=option_of(Source, dataset),
        encoder=option_of(Encoding, config["encoder"]),
        backbone=option_of(Backbone, config["backbone"]),
        loss=option_of(Loss, config["loss"]),
        solver=option_of(Solver, config["solver"]),
        trainer=TrainerSettings({key: value for key, value in config["trainer"].items() if value is not None}),
        theory=choice("theory", config["theory"], ("auto", "paper", "class_means")),
        keep_by=kept_metric(config),
        seed=seed,
    )


def as_checked(config: Config, settings: Settings) -> Config:
    """Return `config` with its numbers as the settings hold them.

    Values such as `1e5`, `"inf"` and a null seed are then stored alike, however they were written.
    """
    result = {**config, "seed": settings.seed}
    options = [value for value in vars(settings).values() if isinstance(value, Option)]
    for option in options:
        numbers = {key: value for key, value in vars(option).items() if isinstance(value, int | float)}
        result[option.section] = {key: numbers.get(key, value) for key, value in config[option.section].items()}
    return result
