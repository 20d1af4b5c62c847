"""Find the runs under a folder."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import read_json
from tailmargin.runs.config import flatten, is_bookkeeping, upgraded, with_kept_metric
from tailmargin.runs.folder import FORMAT, RECORD, RESULTS, SUPERSEDED, RunFolder
from tailmargin.runs.results import Results
from tailmargin.runs.shown import shown_name, without_local_paths


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run. `settings` is its flat config as it is shown, and `typed` has the keys that its command set."""

    settings: dict[str, Any]
    results: Results
    typed: frozenset[str]


@dataclass(frozen=True)
class LeftOut:
    """A run that cannot be used, and the `reason`. Its `error` may quote paths and cells, so it stays out of files."""

    name: str
    reason: str
    error: str | None = None

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}" + (f": {self.error}" if self.error else "")


def find_runs(root: Path) -> tuple[list[Run], list[LeftOut]]:
    """Return the finished runs under `root`, and the other ones."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give the folder of a sweep.")
    runs = {}
    left_out = []
    for name, subfolders, files in os.walk(root):
        folder = Path(name)
        started = RECORD in files or ".hydra" in subfolders
        subfolders[:] = sorted(set(subfolders) - {"wandb", SUPERSEDED, ".submitit", ".hydra"})
        try:
            if RESULTS in files:
                runs[folder] = _read_run(folder)
            elif started:
                error = RunFolder(folder).record().get("error") if RECORD in files else None
                left_out.append(LeftOut(_name_of(folder, root), "failed" if error else "unfinished", error))
        except InputError as error:
            left_out.append(LeftOut(_name_of(folder, root), str(error).replace(f"{folder}{os.sep}", "")))
    for folder, newest in _superseded(runs).items():
        left_out.append(LeftOut(_name_of(folder, root), f"{_name_of(newest, root)} repeats it, with the same seed"))
        del runs[folder]
    shown = without_local_paths(
        [(run.settings, RunFolder(folder).readable(RECORD).get("started_in")) for folder, run in runs.items()]
    )
    return [replace(run, settings=settings) for run, settings in zip(runs.values(), shown)], left_out


def _name_of(folder: Path, root: Path) -> str:
    """Return a run's folder below `root`. That of a sweep's job spells out its overrides, with any path in them."""
    record = RunFolder(folder).readable(RECORD)
    name = str(record.get("name"))
    shown = shown_name(name, record.get("started_in"))
    place = folder.relative_to(root)
    return str(place.parent / shown if shown != name and record.get("group") else place)


def _superseded(runs: dict[Path, Run]) -> dict[Path, Path]:
    """Return the folders whose run was later repeated with the same settings, each with the newest such folder."""
    newest: dict[str, Path] = {}
    superseded = {}
    for folder in sorted(runs, key=lambda folder: -(folder / RESULTS).stat().st_mtime_ns):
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


def _read_run(folder: Path) -> Run:
    results = Results.read(folder / RESULTS)
    return Run(flatten(with_kept_metric(upgraded(results.config))), results, _typed_keys(folder / RECORD))
