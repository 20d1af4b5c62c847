"""Where a run's metrics go: wandb, a CSV file, or nowhere."""

import csv
from pathlib import Path
from typing import Any

from tailmargin.checks import choice
from tailmargin.experiment.config import Config
from tailmargin.experiment.folder import METRICS
from tailmargin.files import atomic


class RunLog:
    """`logger=none`."""

    def log(self, metrics: dict[str, float], step: int) -> None:
        """Record the metrics of one step."""

    def summarise(self, results: dict[str, Any]) -> None:
        """Record what a finished run adds to its metrics."""

    def finish(self, state: str) -> None:
        """End the run as finished, failed or interrupted."""


class CsvLog(RunLog):
    def __init__(self, folder: Path) -> None:
        self.path = folder / METRICS
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        self.rows: dict[int, dict[str, Any]] = {int(row["step"]): row for row in csv.DictReader(lines)}

    def log(self, metrics: dict[str, float], step: int) -> None:
        self.rows.setdefault(step, {"step": step}).update(metrics)
        with atomic(self.path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for row in self.rows.values() for name in row)))
            writer.writeheader()
            writer.writerows(row for _, row in sorted(self.rows.items()))


def open_log(config: Config, folder: Path, name: str, group: str | None, run_id: str) -> RunLog:
    kind = choice("logger", config["logger"]["name"], ("wandb", "csv", "none"))
    if kind == "wandb":
        from tailmargin.experiment.wandb_log import WandbLog

        return WandbLog(config, folder, name, group, run_id)
    return CsvLog(folder) if kind == "csv" else RunLog()
