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
from tailmargin.files import LOCAL_MODEL
from tailmargin.runs.config import BOOKKEEPING, Config

LAUNCH_VARIABLE = "TAILMARGIN_LAUNCH"
_PATH_KEYS = (
    "dataset.path",
    "encoder.model",
    "encoder.weights",
    "backbone.model",
    "backbone.weights",
    "backbone.start",
)
_DESCENT_KEYS = ("solver.keep", "solver.curve", "solver.step", "solver.steps_per_epoch")
_OPEN_KEYS = ("trainer.", *(f"backbone.{part}." for part in ("optimizer", "scheduler", "sampler", "augment")))
_MODEL_GROUPS = ("encoder", "backbone")
_PATH_KEYS_OF = {"list": ("dataset.train_list", "dataset.test_list"), "table": ("dataset.test_path",)}
PATH_KEYS = (*_PATH_KEYS, *(key for keys in _PATH_KEYS_OF.values() for key in keys))


def conf_folder() -> Path:
    """Return the checkout's `conf` folder if the package runs from a checkout, and otherwise the copy in the wheel."""
    package = Path(__file__).resolve().parents[1]
    return package.parents[1] / "conf" if package.parent.name == "src" else package / "conf"


@contextmanager
def explained() -> Iterator[None]:
    """Turn the errors that Hydra and OmegaConf raise in the block into an `InputError` of one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(" ".join(_explanation(error).split())) from None


def _explanation(error: Exception) -> str:
    """Return Hydra's message for `error`, without its search path and its advice to add misspelt keys."""
    text = str(error).split("Config search path")[0].strip() or str(error.__cause__)
    if unknown := re.match(r"Could not override '([^']+)'", text):
        key = unknown[1]
        group, _, name = key.partition(".")
        sets_a_model = group in _MODEL_GROUPS and name == "model"
        fix = f"Add {group}=hf, timm or clip" if sets_a_model else "Check the spelling"
        if key in _DESCENT_KEYS:
            fix = "Add solver=gd"
        return f"{key} is not a key of this config. {fix}; --cfg job lists the keys."
    if missing := re.search(r"Could not find '(\w+)/([^']*)'.*Available options in '\w+':(.*)", text, re.DOTALL):
        group, given, available = missing.groups()
        return f"{group}={given} is not a choice. {group} is one of {', '.join(available.split())}."
    if ambiguous := re.match(r"Ambiguous value for argument '([^']+)'", text):
        return f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
    return text


@contextmanager
def hydra_session() -> Iterator[None]:
    """Initialise Hydra on our `conf` folder for the block, and leave a notebook's own Hydra as it was."""
    previous = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with explained(), hydra.initialize_config_dir(str(conf_folder()), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = previous


def compose_with_hydra(overrides: Iterable[str], config_dir: str | None = None) -> DictConfig:
    """Return the unresolved config for these overrides, with its `hydra` node. `config_dir` is searched too."""
    search_path = [f"hydra.searchpath=['file://{config_dir}']"] if config_dir else []
    with hydra_session():
        return hydra.compose("config", [*with_open_keys(overrides), *search_path], return_hydra_config=True)


def compose(overrides: Iterable[str], config_dir: str | None = None) -> Config:
    """Return the config that `train.py` would run with these overrides."""
    return plain(compose_with_hydra(overrides, config_dir))


def plain(config: DictConfig) -> Config:
    """Return `config` as a dictionary, with its interpolations resolved and without its `hydra` node."""
    with explained():
        if "hydra" in config:
            config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        result: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return result


def with_open_keys(overrides: Iterable[str]) -> list[str]:
    """Return the overrides with `++` before each key of `trainer` or of a network's part.

    Any of Lightning's arguments, or of a part's, can then be set without a `+`. They are checked when that is made.
    """
    return [f"++{item.lstrip('+')}" if item.lstrip("+").startswith(_OPEN_KEYS) else item for item in overrides]


def key_of(override: str) -> str:
    """Return the key that `override` sets, such as `loss.gamma` for `+loss.gamma=1`."""
    return override.partition("=")[0].lstrip("+")


def run_name(overrides: Iterable[str]) -> str:
    """Return a run's name, which joins the overrides that say what was run and omits those that say where."""
    items = [item.lstrip("+") for item in overrides]
    kept = [item for item in items if re.split("[.=/]", item)[0] not in (*BOOKKEEPING, "hydra")]
    return ",".join(kept) or "default"


def folder_name(overrides: Iterable[str]) -> str:
    """Return the name of a job's folder in a sweep.

    It follows the job's overrides, not its number, so a sweep can be reordered or extended in place.
    """
    parts = [run_name([item]) for item in overrides]
    name = ",".join(sorted(part for part in parts if part != "default")) or "default"
    safe = re.sub(r"[^\w.,=+-]", "_", name, flags=re.ASCII)
    if safe == name and len(name) <= 120:
        return name
    # The digest tells apart names that are equal once they are escaped and shortened.
    digest = hashlib.sha256(name.encode()).hexdigest()[:8]
    return f"{safe[-100:].lstrip('.')}-{digest}"


def _dataset_name(config: Config) -> str | None:
    """Return the name of the dataset option, or None if the data comes from a user's loader."""
    return None if "loader" in config["dataset"] else config["dataset"].get("name")


def _lacks_an_encoder(config: Config) -> bool:
    return config["encoder"].get("name") == "pixels" and config["backbone"].get("name") in ("linear", "rbf")


def path_keys(config: Config) -> tuple[str, ...]:
    """Return those of `PATH_KEYS` that apply to this config. A user's loader may have arguments of the same names."""
    return _PATH_KEYS + _PATH_KEYS_OF.get(str(_dataset_name(config)), ())


def completed(config: Config, base: Path = Path()) -> Config:
    """Return a copy of `config` with an encoder for a table's texts or images, and absolute paths.

    Relative paths are taken from `base`. Making them absolute lets a run be continued from any folder.
    """
    config = copy.deepcopy(config)
    names_a_column = any(config["dataset"].get(key) not in (None, []) for key in ("text", "image"))
    if _dataset_name(config) == "table" and names_a_column and _lacks_an_encoder(config):
        defaults = plain(DictConfig(OmegaConf.load(conf_folder() / "encoder/hf.yaml")))
        config["encoder"] = defaults | config["encoder"] | {"name": "hf"}
    for path_key in path_keys(config):
        group, key = path_key.split(".")
        if config[group].get(key) not in (None, ""):
            config[group][key] = _with_absolute_path(config[group], group, key, base)
    return config


def _with_absolute_path(node: Config, group: str, key: str, base: Path) -> str:
    """Return `node[key]` with its path made absolute, or unchanged if it is a model's name or tag and not a path."""
    value = str(node[key])
    prefix = LOCAL_MODEL if value.startswith(LOCAL_MODEL) else ""
    name = value.removeprefix(prefix)
    path = _absolute(name, base)
    if key.endswith("_list") and not path.exists() and node["path"]:  # a list may lie among the images
        among_images = _absolute(name, Path(node["path"]))
        if among_images.exists():
            path = among_images
    is_hf_folder = node.get("name") == "hf" and path.is_dir()
    if group == "dataset" or key == "start" or prefix or is_hf_folder or path.is_file():
        return f"{prefix}{path}"
    return value


def _absolute(name: str, base: Path) -> Path:
    """Return the absolute path of `name` from `base`.

    Backslashes separate folders, as on Windows, unless a file has them in its name.
    """
    exact = Path(os.path.abspath(base / os.path.expanduser(name)))
    if os.path.exists(exact):
        return exact
    return Path(os.path.abspath(base / os.path.expanduser(name.replace("\\", "/"))))


OmegaConf.register_new_resolver("tailmargin_folder", folder_name, replace=True)
OmegaConf.register_new_resolver("tailmargin_lookup", lambda key, table, other: table.get(key, other), replace=True)
OmegaConf.register_new_resolver("tailmargin_launch", lambda: os.environ.get(LAUNCH_VARIABLE, "")[:4], replace=True)
