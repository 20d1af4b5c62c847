"""From a config dictionary to typed settings."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, fields
from typing import TypeVar

from tailmargin.checks import choice, whole
from tailmargin.exceptions import InputError
from tailmargin.experiment.options.backbones import Backbone
from tailmargin.experiment.options.datasets import Source
from tailmargin.experiment.options.encoders import Encoding, Pretrained
from tailmargin.experiment.options.losses import Adjusted, Loss
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.settings import Settings
from tailmargin.launch.config import completed, key_of
from tailmargin.option import Option
from tailmargin.runs.config import Config
from tailmargin.training.settings import TrainerSettings

T = TypeVar("T", bound=Option)


def _kinds(base: type[T]) -> Iterator[type[T]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _kinds(kind)


def option_of(base: type[T], node: Config) -> T:
    """The subclass of `base` that a config group's `node` asks for."""
    named = {name: kind for kind in _kinds(base) for name in vars(kind).get("names", ())}
    kind = next((kind for kind in _kinds(base) if vars(kind).get("marker") in node), None)
    node = {"name": "own", **node}
    kind = kind or named[choice(base.section, node["name"], named)]
    keys = {each.name: each for each in fields(kind)}
    values = {key: value for key, value in node.items() if key in keys and key != "arguments"}
    others = {key: value for key, value in node.items() if key not in values}
    if "arguments" in keys:
        values["arguments"] = others
    elif others:
        warnings.warn(
            f"{base.section}={node['name']} has no use for {', '.join(others)}. Check the spelling.", stacklevel=2
        )
    if missing := [key for key, each in keys.items() if key not in values and each.default is MISSING]:
        raise InputError(
            f"{base.section}={node['name']} lacks {', '.join(missing)}. "
            f"Add them to its YAML file, or put a file of conf/{base.section} among its defaults."
        )
    return kind(**values)


def settings_of(config: Config) -> Settings:
    config = completed(config)
    seed, dataset = whole("seed", config["seed"], 0), config["dataset"]
    return Settings(
        dataset=option_of(Source, {**dataset, "seed": seed} if dataset.get("seed") is None else dataset),
        encoder=option_of(Encoding, config["encoder"]),
        backbone=option_of(Backbone, config["backbone"]),
        loss=option_of(Loss, config["loss"]),
        solver=option_of(Solver, config["solver"]),
        trainer=TrainerSettings({key: value for key, value in config["trainer"].items() if value is not None}),
        class_means=choice("theory", config["theory"], ("auto", "class_means")) == "class_means",
        seed=seed,
    )


def as_checked(config: Config, settings: Settings) -> Config:
    """`config` with its numbers as the settings hold them, so that `1e5`, `"inf"` and a null seed are stored alike."""
    result = {**config, "seed": settings.seed}
    for option in (each for each in vars(settings).values() if isinstance(each, Option)):
        numbers = {key: value for key, value in vars(option).items() if isinstance(value, int | float)}
        result[option.section] = {key: numbers.get(key, value) for key, value in config[option.section].items()}
    return result


def warn_of_unused(settings: Settings, overrides: Iterable[str]) -> None:
    """Overrides that other settings leave without effect. A sweep may mix such jobs with others, so it is no error."""
    idle = {f"dataset.{key}": cause for key, cause in settings.dataset.idle_keys().items()}
    if getattr(settings.backbone, "refit", None):
        chosen = ["loss.objective", *["loss.tau"] * isinstance(settings.loss, Adjusted)]
        idle |= dict.fromkeys(chosen, "backbone.refit, which chooses the offsets. Set backbone.refit=null")
    places_encoder = ("trainer.accelerator", "trainer.devices") if isinstance(settings.encoder, Pretrained) else ()
    for key in map(key_of, overrides):
        if key.split(".")[0] == "trainer" and not settings.solver.descends and key not in places_encoder:
            idle[key] = f"{settings.solver}, which does not use Lightning. Set solver=gd"
        if key in idle:
            warnings.warn(f"{key} has no effect with {idle[key]} to use it.", stacklevel=2)
