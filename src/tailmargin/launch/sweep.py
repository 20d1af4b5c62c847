"""The start and end of a sweep: which jobs it should have run, which did not finish, and its report."""

import subprocess
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from tailmargin.launch.arguments import jobs_of
from tailmargin.launch.config import plain, run_name
from tailmargin.launch.settings import option_of
from tailmargin.runs.config import Config
from tailmargin.runs.folder import RECORD, RunFolder
from tailmargin.terminal import say, show, working
from tailmargin.tracking.options import Logger


@dataclass(frozen=True)
class Sweep:
    """A sweep as it was started. It is `steered` if a sweeper chooses its jobs by their objectives."""

    folder: Path
    overrides: list[str]
    logger: Config
    launcher: str
    config_dir: str | None
    steered: bool

    def job_names(self) -> list[str]:
        """Return the names of the jobs that are known before the sweep runs."""
        if self.steered:
            return []
        return [run_name(job) for job in jobs_of(self.overrides, self.config_dir)]


def is_steered(hydra: Any) -> bool:
    """Return whether a sweeper chooses the jobs by their objectives. `hydra` is that node of the config."""
    return not hydra.sweeper._target_.endswith(".BasicSweeper")


def config_dir(hydra: Any) -> str | None:
    """Return the folder that `--config-dir` gave, or None. `hydra` is that node of the config."""
    return next((source.path for source in hydra.runtime.config_sources if source.provider == "command-line"), None)


class SweepStart(Callback):
    """A callback that keeps the sweep in `latest`, since Hydra resolves a sweep's folder and tells only callbacks."""

    latest: ClassVar[Sweep | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        declared = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
        SweepStart.latest = Sweep(
            Path(config.hydra.sweep.dir).absolute(),
            [*declared, *config.hydra.overrides.task],
            plain(config.logger),
            config.launcher.name,
            config_dir(config.hydra),
            is_steered(config.hydra),
        )
        say(f"Sweep folder: {SweepStart.latest.folder}")
        if config.launcher.name == "slurm":
            say("Submitting to Slurm and waiting. Each job's output is under .submitit in that folder.")


def wait_for_slurm(sweep: Sweep) -> None:
    """Wait until none of the sweep's jobs is in Slurm's queue.

    The launcher gives up at the first job that Slurm killed, while others may still be running.
    """
    job_ids = {path.name.split("_")[0] for path in (sweep.folder / ".submitit").glob("[0-9]*")}
    with working("Waiting for the other Slurm jobs"):
        while job_ids and job_ids & _queued_job_ids():
            time.sleep(10)


def _queued_job_ids() -> set[str]:
    listing = subprocess.run(["squeue", "-h", "-o", "%F"], capture_output=True, text=True)
    return set(listing.stdout.split())


def conclude(sweep: Sweep, launch: str) -> bool:
    """Write the report, name the jobs of `launch` that did not finish, and return whether all did."""
    from tailmargin.report.write import write_report

    records = [RunFolder(path.parent).readable(RECORD) for path in sweep.folder.rglob(RECORD)]
    launched = {record["name"]: record for record in records if record.get("launch") == launch}
    jobs = list(dict.fromkeys([*sweep.job_names(), *launched]))
    failed = {}
    for name in jobs:
        record = launched.get(name, {})
        if record.get("state") != "finished":
            failed[name] = record.get("error") or "It was killed or never started."
    if len(failed) < len(jobs):
        show()
        comparison, pictures = write_report(sweep.folder, ends_sweep=True)
        try:
            option_of(Logger, sweep.logger).log_sweep(sweep.folder / "report", sweep.folder.name, comparison, pictures)
        except Exception as error:  # whatever a tracker's client or server does, the report is written
            warnings.warn(f"The report is saved, but could not be logged: {error}", stacklevel=2)
    if failed:
        reasons = "".join(f"\n  {name}: {error}" for name, error in failed.items())
        say(f"\n{len(failed)} of {len(jobs)} jobs failed:{reasons}")
        say(f"To run only those, repeat the command with hydra.sweep.dir={sweep.folder}")
    return not failed
