"""The options of the config group `logger`. wandb is imported only if it is chosen."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tailmargin.checks import choice
from tailmargin.option import Option, key
from tailmargin.tracking.log import CsvLog, Destination, RunIdentity, RunLog

if TYPE_CHECKING:
    from tailmargin.report.comparison import Comparison


class Logger(Option):
    """An option of the config group `logger`. By default it records nothing."""

    section = "logger"

    def open(self, run: RunIdentity) -> RunLog:
        """Start the log of `run`, and return it."""
        return RunLog()

    def log_sweep(self, folder: Path, name: str, comparison: "Comparison", pictures: list[Path]) -> None:
        """Record a finished sweep's report, whose files are in `folder`."""


class Silent(Logger):
    """`logger=none` records nothing."""

    names = ("none",)


class Csv(Logger):
    """`logger=csv` writes the metrics to a file in the run's folder."""

    names = ("csv",)

    def open(self, run: RunIdentity) -> RunLog:
        return CsvLog(run.folder)


@dataclass(frozen=True, kw_only=True)
class Wandb(Logger, Destination):
    """`logger=wandb` makes one wandb run for each job, and one more that sums up a sweep."""

    names = ("wandb",)

    mode: str | None = key(choice, ("online", "offline", "disabled"), optional=True)

    def open(self, run: RunIdentity) -> RunLog:
        from tailmargin.tracking.wandb_log import WandbLog

        return WandbLog(self, run)

    def log_sweep(self, folder: Path, name: str, comparison: "Comparison", pictures: list[Path]) -> None:
        from tailmargin.tracking.wandb_log import log_sweep

        log_sweep(self, folder, name, comparison, pictures)
