"""Find the runs under a folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import read_json
from tailmargin.runs.config import flatten, is_bookkeeping, upgraded, with_kept_metric
from tailmargin.runs.folder import FORMAT
from tailmargin.runs.results import Results


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run. `settings` is its flat config, and `typed` holds the keys that its command line set."""

    settings: dict[str, Any]
    results: Results
    typed: frozenset[str]


def find_runs(root: Path) -> tuple[list[Run], dict[str, str]]:
    """Return the finished runs under `root`, and for each other run folder the reason it cannot be used."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give the folder of a sweep.")
    runs = {}
    problems = {}
    for name, subfolders, files in os.walk(root):
        folder = Path(name)
        started = "run.json" in files or ".hydra" in subfolders
        subfolders[:] = sorted(set(subfolders) - {"wandb", "superseded", ".submitit", ".hydra"})
        try:
            if "results.json" in files:
                runs[folder] = _read_run(folder / "results.json")
            elif started:
                error = read_json(folder / "run.json", FORMAT).get("error") if "run.json" in files else None
                problems[str(folder.relative_to(root))] = f"failed: {error}" if error else "unfinished"
        except InputError as error:
            problems[str(folder.relative_to(root))] = str(error).replace(f"{folder}{os.sep}", "")
    for folder, newest in _superseded(runs).items():
        problems[str(folder.relative_to(root))] = f"{newest.relative_to(root)} repeats it, with the same seed"
        del runs[folder]
    return list(runs.values()), problems


def _superseded(runs: dict[Path, Run]) -> dict[Path, Path]:
    """Return the folders whose run was later repeated with the same settings, each with the newest such folder."""
    newest: dict[str, Path] = {}
    superseded = {}
    for folder in sorted(runs, key=lambda folder: -(folder / "results.json").stat().st_mtime_ns):
        deciding = {key: value for key, value in runs[folder].settings.items() if not is_bookkeeping(key)}
        identity = json.dumps(deciding, sort_keys=True)
        if identity in newest:
            superseded[folder] = newest[identity]
        else:
            newest[identity] = folder
    return superseded


def _typed_keys(record: Path) -> frozenset[str]:
    """Return the keys that the overrides in the file `record` set, or none if it cannot be read."""
    try:
        return frozenset(item.partition("=")[0].lstrip("+") for item in read_json(record, FORMAT)["overrides"])
    except (InputError, KeyError, TypeError, AttributeError):
        return frozenset()  # results.json alone is enough for a report


def _read_run(path: Path) -> Run:
    results = Results.read(path)
    return Run(flatten(with_kept_metric(upgraded(results.config))), results, _typed_keys(path.with_name("run.json")))
