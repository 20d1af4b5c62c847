"""`python train.py` and `tailmargin-train`."""

import math
import os
import shutil
import signal
import sys
import uuid
from functools import lru_cache
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from tailmargin.exceptions import InputError
from tailmargin.experiment.shared import Shared
from tailmargin.launch.arguments import CommandLine, completion_line
from tailmargin.launch.config import LAUNCH_VARIABLE, conf_folder, explained, plain
from tailmargin.launch.job import Launch, attempt_job, describe
from tailmargin.launch.sweep import SweepStart, conclude, config_dir, is_steered, wait_for_slurm
from tailmargin.process import Terminated, raise_on_sigterm
from tailmargin.terminal import plain_output, say
from tailmargin.training.ranks import cluster_and_rank


@lru_cache(maxsize=1)
def _shared(launch: str | None) -> Shared:
    """Launchers send each job by pickle, so this is how the jobs that reach one process find the same object."""
    return Shared()


def _task(config: DictConfig) -> float:
    """Runs wherever the launcher puts it, and returns the objective, or NaN if there is none."""
    plain_output()
    node = HydraConfig.get()
    sweep = Path(node.runtime.cwd, node.sweep.dir).name if node.mode == RunMode.MULTIRUN else None
    steered = is_steered(node) or "WANDB_SWEEP_ID" in os.environ
    launch = Launch(sweep, _shared(os.environ.get(LAUNCH_VARIABLE)), Path(node.runtime.cwd), config_dir(node), steered)
    results = attempt_job(plain(config), Path(node.runtime.output_dir), list(node.overrides.task), launch)
    if results is None and sweep is None and cluster_and_rank()[1] == 0:
        sys.exit(1)
    return results.objective["value"] if results and results.objective else math.nan


def _launch(launch: str) -> bool:
    sys.argv[1:] = CommandLine.of(sys.argv[1:]).for_hydra()
    if "COMP_LINE" in os.environ:
        os.environ["COMP_LINE"] = completion_line(os.environ["COMP_LINE"])
    if "launcher=slurm" in sys.argv:
        _check_slurm(sys.argv)
    with explained():
        try:
            hydra.main(str(conf_folder()), "config", version_base="1.3")(_task)()
        except Exception as error:
            sweep = SweepStart.latest
            if sweep is None or isinstance(error, HydraException) or (sweep.launcher == "local" and not sweep.steered):
                raise
            say(f"Error: the {'sweeper stopped' if sweep.steered else 'launcher lost a job'}. {describe(error)[:600]}")
            if sweep.launcher == "slurm":
                wait_for_slurm(sweep)
            return conclude(sweep, launch) and not sweep.steered
    return SweepStart.latest is None or conclude(SweepStart.latest, launch)


def _check_slurm(arguments: list[str]) -> None:
    if shutil.which("sbatch") is None and not {"--cfg", "-c", "--help", "-h"} & set(arguments):
        raise InputError(
            "launcher=slurm needs Slurm's sbatch, which is not on this machine. Use launcher=parallel here."
        )
    for argument in arguments:
        key, _, value = argument.lstrip("+").partition("=")
        if "," in value and key in ("trainer", "trainer.devices", "trainer.num_nodes", "launcher.nodes"):
            raise InputError(
                f"{key} must be a single value with launcher=slurm: all jobs of a sweep get the same tasks."
            )


def main() -> None:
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
        sys.exit(f"Error: {error}")
    except (KeyboardInterrupt, Terminated) as stop:
        sweep, number = SweepStart.latest, signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        say(
            f"Interrupted by {number.name}."
            + (f" To continue, repeat the command with hydra.sweep.dir={sweep.folder}" if sweep else "")
        )
        sys.exit(128 + number)
    if not succeeded:
        sys.exit(1)
