"""Fingerprints of the modules that hold a user's own parts, so that a sweep notices when one was edited."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tailmargin.experiment.shared import Shared
from tailmargin.runs.config import Config, flatten

_KEYS = ("loss.rule", "dataset.loader")  # besides each `_target_`
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def code_fingerprints(config: Config, started_in: str, shared: Shared) -> dict[str, str]:
    """Return, for each key that names a user's function or class, a digest of its module and one of what that imports.

    Nothing is imported. A module that is not found is left out, since whatever builds the part explains that.
    The jobs that are `shared` run a module as it was first imported, so they keep its first digest too.
    """
    digests = {}
    for key, target in flatten(config).items():
        names_code = key in _KEYS or key.endswith("._target_")
        if not names_code or not isinstance(target, str) or target.startswith("tailmargin."):
            continue
        modules = list(_modules_along(target, started_in))
        if modules and (file := _file_of(modules[-1][1])):
            imported = _digest(ascii(sorted(_own_modules(target, started_in, shared).items())).encode())
            digests[key] = f"{_digest(_source(file, shared))} {imported}"
    return digests


def edited_module(record: dict[str, Any], shared: Shared) -> str | None:
    """Return a key whose code has been edited since the run in `record` began, or None if there is none.

    Earlier releases recorded only the first of a key's two digests.
    """
    if not record.get("code"):
        return None
    now = code_fingerprints(record["config"], record["started_in"], shared)
    return next((key for key, then in record["code"].items() if not now.get(key, then).startswith(then)), None)


def _own_modules(target: str, started_in: str, shared: Shared) -> dict[str, str]:
    """Return by name a digest of each module that importing `target` may run, other than those of libraries."""
    digests: dict[str, str] = {}
    waiting = [target]
    while waiting:
        for name, module in _modules_along(waiting.pop(), started_in):
            file = _file_of(module)
            if file is None or name in digests:
                continue
            if _is_library(name, file):
                break
            source = _source(file, shared)
            digests[name] = _digest(source)
            is_package = module.submodule_search_locations is not None
            waiting += _imports_in(source, name.split(".")[: None if is_package else -1])
    return digests


def _is_library(name: str, file: Path) -> bool:
    package = name.partition(".")[0]
    is_standard = package in sys.stdlib_module_names
    return is_standard or package == "tailmargin" or not _LIBRARY_FOLDERS.isdisjoint(file.parts)


def _imports_in(source: bytes, package: list[str]) -> Iterator[str]:
    """Yield the dotted path of all that the `source` of a module in this `package` imports, even inside functions."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # it is compiled, or importing it will say what is wrong
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            yield from (".".join(filter(None, [*start, node.module, each.name])) for each in node.names)


def _source(file: Path, shared: Shared) -> bytes:
    return shared.get(f"source of {file}", None, file.read_bytes)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _file_of(module: ModuleSpec) -> Path | None:
    return Path(module.origin) if module.origin is not None and Path(module.origin).is_file() else None


def _modules_along(target: str, started_in: str) -> Iterator[tuple[str, ModuleSpec]]:
    """Yield each module of the dotted path `target` with its name. They are installed or in the folder `started_in`."""
    name, *inner_names = target.replace(":", ".").split(".")
    try:
        module = find_spec(name) or PathFinder.find_spec(name, [started_in])
    except (ImportError, ValueError):
        return
    while module is not None:
        yield name, module
        if not inner_names or module.submodule_search_locations is None:
            return
        inner = inner_names.pop(0)
        module = PathFinder.find_spec(inner, list(module.submodule_search_locations))
        name = f"{name}.{inner}"
