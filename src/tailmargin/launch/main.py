"""`python train.py` and `tailmargin-train`."""

import math
import os
import shutil
import signal
import sys
import uuid
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from tailmargin.exceptions import InputError
from tailmargin.experiment.shared import Shared
from tailmargin.launch.arguments import CommandLine, completion_line
from tailmargin.launch.config import LAUNCH_VARIABLE, conf_folder, explained, key_of, plain
from tailmargin.launch.job import Launch, attempt_job, describe
from tailmargin.launch.sweep import SweepStart, conclude, config_dir, is_steered, wait_for_slurm
from tailmargin.launch.unread import check_keys_are_read
from tailmargin.process import Terminated, raise_on_sigterm
from tailmargin.runs.folder import RunFolder
from tailmargin.terminal import fail, plain_output, say
from tailmargin.training.distributed.cluster import cluster_and_rank, slurm_step
from tailmargin.training.distributed.presence import show_presence


@lru_cache(maxsize=1)
def _shared(launch: str | None) -> Shared:
    """Return the object that the jobs of `launch` share in this process.

    Launchers send each job by pickle, so this is how the jobs that reach one process find the same object.
    """
    return Shared()


def _task(config: DictConfig) -> float:
    """Run one job, wherever the launcher has put it, and return its objective, or NaN if it has none."""
    plain_output()
    hydra_config = HydraConfig.get()
    started_in = Path(hydra_config.runtime.cwd)
    sweep = Path(started_in, hydra_config.sweep.dir).name if hydra_config.mode == RunMode.MULTIRUN else None
    steered = is_steered(hydra_config) or "WANDB_SWEEP_ID" in os.environ
    shared = _shared(os.environ.get(LAUNCH_VARIABLE))
    launch = Launch(sweep, shared, started_in, config_dir(hydra_config), steered)
    folder = Path(hydra_config.runtime.output_dir)
    show_presence(folder if sweep is None else Path(started_in, hydra_config.sweep.dir))
    results = attempt_job(plain(config), folder, list(hydra_config.overrides.task), launch)
    if results is None and sweep is None and cluster_and_rank()[1] == 0:
        sys.exit(1)
    return results.objective["value"] if results and results.objective else math.nan


class FolderCheck(Callback):
    """Refuses a run whose folder is in use, before Hydra writes its own files there."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.run.dir)
        if folder.is_dir() and cluster_and_rank()[1] == 0:
            try:
                with RunFolder(folder).claimed():
                    pass
            except InputError as error:
                fail(error)  # Hydra would make a warning of an exception


def _launch(launch: str) -> bool:
    """Run the command line through Hydra, and return whether it succeeded. `launch` is this command's id."""
    line = CommandLine.of(sys.argv[1:])
    sys.argv[1:] = _in_one_folder(line).for_hydra()
    if "COMP_LINE" in os.environ:
        os.environ["COMP_LINE"] = completion_line(os.environ["COMP_LINE"])
    if "launcher=slurm" in sys.argv:
        _check_slurm(line)
    if not line.only_prints:
        check_keys_are_read(line)
    with explained():
        try:
            hydra.main(str(conf_folder()), "config", version_base="1.3")(_task)()
        except Exception as error:
            sweep = SweepStart.latest
            if sweep is None or isinstance(error, HydraException) or (sweep.launcher == "local" and not sweep.steered):
                raise
            problem = "sweeper stopped" if sweep.steered else "launcher lost a job"
            say(f"Error: the {problem}. {describe(error)[:600]}")
            if sweep.launcher == "slurm":
                wait_for_slurm(sweep)
            return conclude(sweep, launch) and not sweep.steered
    return SweepStart.latest is None or cluster_and_rank()[1] > 0 or conclude(SweepStart.latest, launch)


def _in_one_folder(line: CommandLine) -> CommandLine:
    """Return the command line with a folder that all the tasks of `srun` agree on. By the clock, they would not."""
    step = slurm_step()
    if step is None:
        return line
    keys = {"hydra.run.dir", "hydra.sweep.dir"} - set(map(key_of, line.overrides))
    return replace(line, overrides=[*line.overrides, *(f"{key}=outputs/slurm-{step}" for key in sorted(keys))])


def _check_slurm(line: CommandLine) -> None:
    """Raise an `InputError` if `launcher=slurm` cannot submit the jobs that the `line` asks for."""
    if shutil.which("sbatch") is None and not line.only_prints:
        raise InputError(
            "launcher=slurm needs Slurm's sbatch, which is not on this machine. Use launcher=parallel here."
        )
    for argument in line.overrides:
        key, _, value = argument.lstrip("+").partition("=")
        if "," in value and key in ("trainer", "trainer.devices", "trainer.num_nodes", "launcher.nodes"):
            raise InputError(
                f"{key} must be a single value with launcher=slurm: all jobs of a sweep get the same tasks."
            )


def main() -> None:
    """Run the job or the sweep that the command line describes, and exit with a nonzero code unless it succeeds."""
    plain_output()
    launch = uuid.uuid4().hex
    # Errors are explained below, so Hydra must pass them on.
    os.environ.update({LAUNCH_VARIABLE: launch, "HYDRA_FULL_ERROR": "1"})
    # On a shared machine, torch's spinning threads can make each small step ten times slower.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    raise_on_sigterm()
    try:
        succeeded = _launch(launch)
    except (InputError, OSError) as error:
        fail(error)
    except (KeyboardInterrupt, Terminated) as stop:
        received = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        message = f"Interrupted by {received.name}."
        if SweepStart.latest is not None:
            message += f" To continue, repeat the command with hydra.sweep.dir={SweepStart.latest.folder}"
        say(message)
        sys.exit(128 + received)
    if not succeeded:
        sys.exit(1)
