"""Find and compose the config, and name a run after its overrides."""

import copy
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tailmargin.exceptions import InputError
from tailmargin.runs.config import BOOKKEEPING, Config, upgraded

LAUNCH_VARIABLE = "TAILMARGIN_LAUNCH"
_PATH_KEYS = ("dataset.path", "encoder.model", "encoder.weights", "backbone.model", "backbone.weights")
_MODEL_GROUPS = ("encoder", "backbone")
_PATH_KEYS_OF = {"list": ("dataset.train_list", "dataset.test_list"), "table": ("dataset.test_path",)}
PATH_KEYS = (*_PATH_KEYS, *(key for keys in _PATH_KEYS_OF.values() for key in keys))


def conf_folder() -> Path:
    """The checkout's `conf` if this is one, else the copy in the wheel."""
    package = Path(__file__).resolve().parents[1]
    return package.parents[1] / "conf" if package.parent.name == "src" else package / "conf"


@contextmanager
def explained() -> Iterator[None]:
    """Hydra's own messages, without its search path and its advice to add misspelt keys."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error).split("Config search path")[0].strip() or str(error.__cause__)
        if unknown := re.match(r"Could not override '([^']+)'", text):
            group = unknown[1].partition(".")[0]
            fix = (
                f"Add {group}=hf, timm or clip"
                if unknown[1] == f"{group}.model" and group in _MODEL_GROUPS
                else "Check the spelling"
            )
            text = f"{unknown[1]} is not a key of this config. {fix}; --cfg job lists the keys."
        elif missing := re.search(r"Could not find '(\w+)/([^']*)'.*Available options in '\w+':(.*)", text, re.DOTALL):
            text = f"{missing[1]}={missing[2]} is not a choice. {missing[1]} is one of {', '.join(missing[3].split())}."
        elif ambiguous := re.match(r"Ambiguous value for argument '([^']+)'", text):
            text = f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
        raise InputError(" ".join(text.split())) from None


@contextmanager
def hydra_session() -> Iterator[None]:
    """On our `conf`, leaving a notebook's own Hydra as it was."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with explained(), hydra.initialize_config_dir(str(conf_folder()), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs


def compose_with_hydra(overrides: Iterable[str], config_dir: str | None = None) -> DictConfig:
    searched = [f"hydra.searchpath=['file://{config_dir}']"] if config_dir else []
    with hydra_session():
        return hydra.compose("config", [*open_trainer_keys(overrides), *searched], return_hydra_config=True)


def compose(overrides: Iterable[str], config_dir: str | None = None) -> Config:
    """The config that `train.py` would run with these overrides."""
    return plain(compose_with_hydra(overrides, config_dir))


def plain(config: DictConfig) -> Config:
    with explained():
        own = (
            OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            if "hydra" in config
            else config
        )
        result: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return result


def open_trainer_keys(overrides: Iterable[str]) -> list[str]:
    """Any of Lightning's arguments can be set without a `+`. They are checked when the Trainer is made."""
    return [f"++{item}" if item.startswith("trainer.") else item for item in overrides]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def run_name(overrides: Iterable[str]) -> str:
    """The overrides that say what was run, without those that say where."""
    items = (item.lstrip("+") for item in overrides)
    return ",".join(item for item in items if re.split("[.=/]", item)[0] not in (*BOOKKEEPING, "hydra")) or "default"


def folder_name(overrides: Iterable[str]) -> str:
    """A job's folder follows its overrides, not its number, so a sweep can be reordered or extended in place."""
    name = ",".join(sorted(run_name([item]) for item in overrides if run_name([item]) != "default")) or "default"
    safe = re.sub(r"[^\w.,=+-]", "_", name, flags=re.ASCII)
    return (
        name
        if safe == name and len(name) <= 120
        else f"{safe[-100:].lstrip('.')}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    )


def _kind(config: Config) -> str | None:
    return None if "loader" in config["dataset"] else config["dataset"].get("name")


def _lacks_an_encoder(config: Config) -> bool:
    return config["encoder"].get("name") == "pixels" and config["backbone"].get("name") in ("linear", "rbf")


def path_keys(config: Config) -> tuple[str, ...]:
    """Those of `PATH_KEYS` that are ours in this config. A user's loader may have arguments of the same names."""
    return _PATH_KEYS + _PATH_KEYS_OF.get(str(_kind(config)), ())


def completed(config: Config, base: Path = Path()) -> Config:
    """With today's keys, and paths made absolute from `base`, so that a run can be continued from any folder."""
    config = upgraded(copy.deepcopy(config))
    if _kind(config) == "table" and config["dataset"].get("text") is not None and _lacks_an_encoder(config):
        usual = plain(DictConfig(OmegaConf.load(conf_folder() / "encoder/hf.yaml")))
        config["encoder"] = usual | config["encoder"] | {"name": "hf"}
    for group, key in (name.split(".") for name in path_keys(config)):
        if config[group].get(key) is not None:
            text = str(config[group][key])
            name = text.removeprefix("local-dir:")
            path = _absolute(name, base)
            if key.endswith("_list") and not path.exists() and config[group]["path"]:  # a list may lie among the images
                path = inside if (inside := _absolute(name, Path(config[group]["path"]))).exists() else path
            certain = group == "dataset" or name != text or (config[group].get("name") == "hf" and path.is_dir())
            config[group][key] = f"{text.removesuffix(name)}{path}" if certain or path.is_file() else text
    return config


def _absolute(name: str, base: Path) -> Path:
    """Backslashes separate folders, as on Windows, unless a file has them in its name."""
    exact, other = (Path(os.path.abspath(base / os.path.expanduser(each))) for each in (name, name.replace("\\", "/")))
    return exact if os.path.exists(exact) else other


OmegaConf.register_new_resolver("tailmargin_folder", folder_name, replace=True)
OmegaConf.register_new_resolver("tailmargin_launch", lambda: os.environ.get(LAUNCH_VARIABLE, "")[:4], replace=True)
