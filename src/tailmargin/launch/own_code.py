"""Fingerprints of the modules that hold a user's own parts, so that a sweep notices when one was edited."""

import hashlib
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tailmargin.experiment.shared import Shared
from tailmargin.runs.config import Config, flatten

_KEYS = ("loss.rule", "dataset.loader")  # besides each `_target_`


def code_fingerprints(config: Config, started_in: str, shared: Shared) -> dict[str, str]:
    """Return, for each key that names a user's function or class, a digest of its module's file.

    Nothing is imported. A module that is not found is left out, since whatever builds the part explains that.
    The jobs that are `shared` run a module as it was first imported, so they keep its first digest too.
    """
    digests = {}
    for key, target in flatten(config).items():
        names_code = key in _KEYS or key.endswith("._target_")
        if not names_code or not isinstance(target, str) or target.startswith("tailmargin."):
            continue
        module = _module_of(target, started_in)
        if module is not None and module.origin is not None and Path(module.origin).is_file():
            digests[key] = shared.get(f"digest of {module.origin}", None, partial(_digest, Path(module.origin)))
    return digests


def edited_module(record: dict[str, Any], shared: Shared) -> str | None:
    """Return a key whose module has been edited since the run in `record` began, or None if there is none."""
    if not record.get("code"):
        return None
    now = code_fingerprints(record["config"], record["started_in"], shared)
    return next((key for key, digest in record["code"].items() if now.get(key, digest) != digest), None)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:32]


def _module_of(target: str, started_in: str) -> ModuleSpec | None:
    """Return the innermost module of the dotted path `target`, which is installed or in the folder `started_in`."""
    package, *names = target.replace(":", ".").split(".")
    try:
        module = find_spec(package) or PathFinder.find_spec(package, [started_in])
    except (ImportError, ValueError):
        return None
    for name in names:
        if module is None or module.submodule_search_locations is None:
            break
        inner = PathFinder.find_spec(name, list(module.submodule_search_locations))
        if inner is None:
            break
        module = inner
    return module
