"""A run's log, and the one that writes a CSV file."""

import csv
import io
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.atomic import atomic
from tailmargin.csv_text import write_csv
from tailmargin.runs.folder import METRICS
from tailmargin.runs.results import Results


@dataclass(frozen=True)
class RunIdentity:
    """What a log is told about its run.

    `shown` is the flat config. A `resumed` run continues an earlier one with the same `id`.
    """

    folder: Path
    name: str
    sweep: str | None
    id: str
    resumed: bool
    shown: dict[str, Any]
    tags: list[str]


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where in wandb a run goes. None follows wandb's own settings."""

    project: str | None
    entity: str | None
    group: str | None
    tags: list[str] | str | None
    mode: str | None


class RunLog:
    """The interface of a run's log. By itself it records nothing, which is `logger=none`."""

    def log(self, metrics: dict[str, float], step: int) -> None:
        """Record the metrics of one step."""

    def summarise(self, results: Results) -> None:
        """Record what a finished run adds to its metrics."""

    def finish(self, state: str) -> None:
        """End the run as finished, failed or interrupted."""


class CsvLog(RunLog):
    """A log that keeps one row for each step in a CSV file, starting from any rows that the file already holds."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / METRICS
        text = self.path.read_bytes().decode() if self.path.exists() else ""
        rows = csv.DictReader(io.StringIO(text, newline=""))
        self.rows: dict[int, dict[str, Any]] = {int(row["step"]): row for row in rows}

    def log(self, metrics: dict[str, float], step: int) -> None:
        self.rows.setdefault(step, {"step": step}).update(metrics)
        # Windows refuses to replace a file that Excel has open. A later write makes up for it.
        with suppress(PermissionError):
            self._write(self.path)

    def finish(self, state: str) -> None:
        if not self.rows:
            return
        try:
            self._write(self.path)
        except PermissionError:
            beside = self.path.with_stem(f"{self.path.stem}-{max(self.rows)}")
            self._write(beside)
            warnings.warn(f"{self.path} is in use or read-only, so all the metrics are in {beside.name}.", stacklevel=1)

    def _write(self, path: Path) -> None:
        columns = list(dict.fromkeys(name for row in self.rows.values() for name in row))
        with atomic(path, "utf-8") as file:
            write_csv(file, columns, ([row.get(name) for name in columns] for _, row in sorted(self.rows.items())))
