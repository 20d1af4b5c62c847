"""Find the runs under a folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.files import read_json

_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Run:
    """`typed` are the keys that its command line set."""

    settings: dict[str, Any]
    results: dict[str, Any]
    typed: frozenset[str]


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Keys as on the command line: `loss.gamma`, and `loss` for the group's choice."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
            if key == "name" and prefix:
                flat[prefix[:-1]] = value
    return flat


def find_runs(root: Path) -> tuple[list[Run], dict[str, str]]:
    """The finished runs, and for each other run folder the reason it cannot be used."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give the folder of a sweep.")
    found, problems = {}, {}
    for name, subfolders, files in os.walk(root):
        folder, started = Path(name), "run.json" in files or ".hydra" in subfolders
        subfolders[:] = sorted(set(subfolders) - {"wandb", "superseded", ".submitit", ".hydra"})
        try:
            if "results.json" in files:
                found[folder] = _run(folder / "results.json")
            elif started:
                error = read_json(folder / "run.json", _FORMAT).get("error") if "run.json" in files else None
                problems[str(folder.relative_to(root))] = f"failed: {error}" if error else "unfinished"
        except InputError as error:
            problems[str(folder.relative_to(root))] = str(error).replace(f"{folder}{os.sep}", "")
    newest: dict[str, Path] = {}
    for folder in sorted(found, key=lambda folder: -(folder / "results.json").stat().st_mtime_ns):
        deciding = {key: value for key, value in found[folder].settings.items() if not is_bookkeeping(key)}
        if (kept := newest.setdefault(json.dumps(deciding, sort_keys=True), folder)) != folder:
            problems[str(folder.relative_to(root))] = f"{kept.relative_to(root)} repeats it, with the same seed"
            del found[folder]
    return list(found.values()), problems


def is_bookkeeping(key: str) -> bool:
    return key.split(".")[0] in ("logger", "launcher", "resume")


def _typed(record: Path) -> frozenset[str]:
    try:
        return frozenset(item.partition("=")[0].lstrip("+") for item in read_json(record, _FORMAT)["overrides"])
    except (InputError, KeyError, TypeError, AttributeError):
        return frozenset()  # results.json alone is enough for a report


def _run(path: Path) -> Run:
    results = read_json(path, _FORMAT)
    try:
        classes = len(results["class_names"])
        for section in [results["test"], *filter(None, [results.get("theory"), results.get("estimate")])]:
            numbers = [*(section[name] for name in OBJECTIVES), *(error or 0 for error in section["class_error"])]
            if len(section["class_error"]) != classes or not all(isinstance(value, int | float) for value in numbers):
                raise ValueError
        if len(results["counts"]) != classes:
            raise ValueError
        return Run(flatten(results["config"]), results, _typed(path.with_name("run.json")))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: some results are missing.") from None
