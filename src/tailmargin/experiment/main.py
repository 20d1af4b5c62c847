"""`python train.py` and `tailmargin-train`."""

import os
import shutil
import sys
import uuid
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from tailmargin.exceptions import InputError
from tailmargin.experiment.arguments import explain, for_hydra
from tailmargin.experiment.config import LAUNCH_VARIABLE, conf_folder, plain
from tailmargin.experiment.job import describe, run_job
from tailmargin.experiment.sweep import SweepStart, conclude, wait_for_slurm
from tailmargin.terminal import plain_output, say


def _task(config: DictConfig) -> None:
    """Runs wherever the launcher puts it."""
    plain_output()
    settings = HydraConfig.get()
    sweep = Path(settings.sweep.dir).absolute().name if settings.mode == RunMode.MULTIRUN else None
    if (
        not run_job(plain(config), Path(settings.runtime.output_dir), list(settings.overrides.task), sweep)
        and sweep is None
    ):
        sys.exit(1)


def _launch(launch: str) -> bool:
    sys.argv[1:] = for_hydra(sys.argv[1:])
    if "launcher=slurm" in sys.argv:
        _check_slurm(sys.argv)
    try:
        hydra.main(str(conf_folder()), "config", version_base="1.3")(_task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from None
    except Exception as error:
        if SweepStart.latest is None or SweepStart.latest.launcher == "local":
            raise
        say(f"Error: the launcher lost a job. {describe(error)[:600]}")
        if SweepStart.latest.launcher == "slurm":
            wait_for_slurm(SweepStart.latest)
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
    try:
        succeeded = _launch(launch)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sweep = SweepStart.latest
        say("Interrupted." + (f" To continue, repeat the command with hydra.sweep.dir={sweep.folder}" if sweep else ""))
        sys.exit(130)
    if not succeeded:
        sys.exit(1)
