"""`logger=`. wandb is imported only if it is chosen."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tailmargin.checks import choice
from tailmargin.option import Option, key
from tailmargin.tracking.log import CsvLog, Destination, RunIdentity, RunLog

if TYPE_CHECKING:
    from tailmargin.report.comparison import Comparison


class Logger(Option):
    section = "logger"

    def open(self, run: RunIdentity) -> RunLog:
        return RunLog()

    def log_sweep(self, folder: Path, name: str, comparison: "Comparison", pictures: list[Path]) -> None:
        """Record a finished sweep's report, whose files are in `folder`."""


class Silent(Logger):
    names = ("none",)


class Csv(Logger):
    names = ("csv",)

    def open(self, run: RunIdentity) -> RunLog:
        return CsvLog(run.folder)


@dataclass(frozen=True, kw_only=True)
class Wandb(Logger, Destination):
    names = ("wandb",)

    mode: str | None = key(choice, ("online", "offline", "disabled"), optional=True)

    def open(self, run: RunIdentity) -> RunLog:
        from tailmargin.tracking.wandb_log import WandbLog

        return WandbLog(self, run)

    def log_sweep(self, folder: Path, name: str, comparison: "Comparison", pictures: list[Path]) -> None:
        from tailmargin.tracking.wandb_log import log_sweep

        log_sweep(self, folder, name, comparison, pictures)
