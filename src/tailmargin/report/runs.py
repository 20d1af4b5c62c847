"""Find the runs under a folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import read_json
from tailmargin.runs.config import flatten, is_bookkeeping, upgraded
from tailmargin.runs.folder import FORMAT
from tailmargin.runs.results import Results


@dataclass(frozen=True, eq=False)
class Run:
    """`typed` are the keys that its command line set."""

    settings: dict[str, Any]
    results: Results
    typed: frozenset[str]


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
                error = read_json(folder / "run.json", FORMAT).get("error") if "run.json" in files else None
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


def _typed(record: Path) -> frozenset[str]:
    try:
        return frozenset(item.partition("=")[0].lstrip("+") for item in read_json(record, FORMAT)["overrides"])
    except (InputError, KeyError, TypeError, AttributeError):
        return frozenset()  # results.json alone is enough for a report


def _run(path: Path) -> Run:
    results = Results.read(path)
    return Run(flatten(upgraded(results.config)), results, _typed(path.with_name("run.json")))
