"""Keys that nothing reads. A sweep over one would report an ablation that never took place."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from tailmargin.exceptions import InputError
from tailmargin.experiment.options.backbones import Backbone
from tailmargin.experiment.options.datasets import Source
from tailmargin.experiment.options.encoders import Encoding, Pixels, Pretrained
from tailmargin.experiment.options.losses import Adjusted, Loss
from tailmargin.experiment.options.networks import TrainedNetwork
from tailmargin.experiment.options.own_data import TableRows
from tailmargin.experiment.options.solvers import Exact, Solver
from tailmargin.experiment.settings import Settings
from tailmargin.launch.arguments import CommandLine, kinds_of_job
from tailmargin.launch.config import completed, compose_with_hydra, explained, key_of, plain
from tailmargin.launch.settings import foreign_keys, settings_of
from tailmargin.option import Option
from tailmargin.runs.config import Config, flatten
from tailmargin.runs.folder import RECORD, RunFolder
from tailmargin.tracking.options import Logger

_OPTIONS: tuple[type[Option], ...] = (Source, Encoding, Backbone, Loss, Solver, Logger)
_OTHER_KEYS = ("trainer", "launcher", "seed", "theory", "objective", "resume")
# These say where a job runs and not what it finds, so a script may give them to every job.
_PLACEMENT = ("trainer", "trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.strategy")
_REFERENCE = re.compile(r"\$\{\s*(?:[\w.]+:\s*)?(\.*)([\w.]+)(?![\w.:])")  # as in ${a.b}, ${.b} and ${oc.select:a.b}


def check_keys_are_read(line: CommandLine) -> None:
    """Refuse a key that no job of the command reads. A run or sweep that began with it may still go on."""
    unread: dict[str, str] | None = None
    for job in kinds_of_job(line.overrides, line.config_dir):
        try:
            composed = compose_with_hydra(job, line.config_dir)
            of_job = _unread(composed, job)
        except InputError:
            return  # the job itself says what is wrong with it
        unread = of_job if unread is None else {key: cause for key, cause in unread.items() if key in of_job}
        if not unread:
            return
    if unread and (new := unread.keys() - _begun_with(composed)):
        raise InputError(unread[min(new)])


def unknown_keys(composed: DictConfig) -> dict[str, str]:
    """Return the keys that neither belong to an option nor are referred to, each with its message."""
    config = completed(plain(composed))
    known = [*(base.section for base in _OPTIONS), *_OTHER_KEYS]
    owners = {key: "A run" for key in config if key not in known}
    for base in _OPTIONS:
        option = f"{base.section}={config[base.section].get('name', 'own')}"
        owners |= {f"{base.section}.{key}": option for key in foreign_keys(base, config[base.section])}
    launcher = config["launcher"]
    owners |= {f"launcher.{key}": f"launcher={launcher['name']}" for key in launcher if key != "name"}
    return {
        key: f"{owners[key]} has no use for {key}. Check the spelling, or leave it out."
        for key in _not_referred_to(composed, owners)
    }


def warn_of_unread(settings: Settings, overrides: Iterable[str]) -> None:
    """Warn of the overrides that this job does not read, as where a sweep mixes it with jobs that do."""
    for message in _idle_keys(settings, overrides).values():
        warnings.warn(message, stacklevel=2)


def _unread(composed: DictConfig, overrides: list[str]) -> dict[str, str]:
    idle = _idle_keys(settings_of(plain(composed)), overrides)
    refused = {key: idle[key] for key in _not_referred_to(composed, idle) if key not in _PLACEMENT}
    return unknown_keys(composed) | refused


def _idle_keys(settings: Settings, overrides: Iterable[str]) -> dict[str, str]:
    """Return the keys of the `overrides` that other settings leave without effect, each with its message."""
    options = [value for value in vars(settings).values() if isinstance(value, Option)]
    causes = {f"{option.section}.{key}": cause for option in options for key, cause in option.idle_keys().items()}
    if isinstance(settings.backbone, TrainedNetwork):
        network_cause = f"{settings.backbone}, which trains by batches. Set backbone=linear or rbf"
        causes |= dict.fromkeys(("solver.tol", "solver.step", "solver.steps_per_epoch", "encoder.size"), network_cause)
        if settings.backbone.refit and isinstance(settings.loss, Adjusted):
            refit_cause = "backbone.refit, which chooses the offsets. Set backbone.refit=null"
            causes |= dict.fromkeys(("loss.objective", "loss.tau"), refit_cause)
        if settings.backbone.drw is not None and settings.loss.name in ("ldam", "weighted"):
            drw_cause = "backbone.drw, whose weights take the place of the loss's. Set backbone.drw=null"
            causes |= dict.fromkeys(("loss.beta", "loss.defer"), drw_cause)
    if isinstance(settings.encoder, Pixels) and settings.dataset.name in ("gmm", "features", "table"):
        causes["encoder.size"] = f"{settings.dataset}, which has no images. Choose a dataset of images"
    is_tuned = isinstance(settings.loss, Adjusted) and settings.loss.tuning == "auto"
    if is_tuned and isinstance(settings.dataset, TableRows) and isinstance(settings.solver, Exact):
        tuned_cause = "loss.tuning=auto on a table, which solves as `tailmargin fit` does. Set another loss.tuning"
        causes |= dict.fromkeys(("solver.tol", "solver.max_iter", "solver.warm_start"), tuned_cause)
    # These keys also say where a pretrained encoder runs, whatever the solver.
    encoder_keys = ("trainer.accelerator", "trainer.devices") if isinstance(settings.encoder, Pretrained) else ()
    keys = list(map(key_of, overrides))
    for key in keys:
        if key.split(".")[0] == "trainer" and not settings.solver.descends and key not in encoder_keys:
            causes[key] = f"{settings.solver}, which does not use Lightning. Set solver=gd"
    return {key: f"{key} has no effect with {causes[key]} to use it, or leave it out." for key in keys if key in causes}


def _not_referred_to(composed: DictConfig, keys: Iterable[str]) -> list[str]:
    """Return those of the `keys` that no interpolation reads, nor any key above or below them."""
    unresolved: Any = OmegaConf.to_container(composed)
    read = set()
    for owner, value in flatten(unresolved).items():
        for dots, name in _REFERENCE.findall(str(value)):
            parents = owner.split(".")[: -len(dots)] if dots else []
            read.add(".".join([*parents, name, ""]))
    return [key for key in keys if not any(f"{key}.".startswith(each) or each.startswith(f"{key}.") for each in read)]


def _begun_with(composed: DictConfig) -> set[str]:
    """Return the keys that were set in the run or the sweep that this command continues."""
    with explained():
        sweep = Path(composed.hydra.sweep.dir)
        folders = [RunFolder(path.parent) for path in sweep.glob(f"*/{RECORD}")]
        if composed.resume is not None:
            folders.append(RunFolder.holding(Path(composed.resume)))
    records: list[Config] = [folder.readable(RECORD) for folder in folders]
    typed = {key_of(item) for record in records for item in record.get("overrides", ())}
    stored = {key for record in records for key in flatten(record.get("config", {}))}
    return typed | (stored & unknown_keys(composed).keys())
