"""The ranks of a distributed job: started here for each job, or by Slurm or torchrun.

Lightning would start its children by repeating the command line, which in a sweep is the whole sweep. These read one
job's config from its folder instead.
"""

import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tailmargin.checks import choice, whole
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import NETWORKS, Config
from tailmargin.experiment.folder import CHECKPOINT
from tailmargin.terminal import say

if TYPE_CHECKING:
    from tailmargin.training.trainer import Harness

WORKER_VARIABLE = "TAILMARGIN_RANK"
_EPOCHS = {"linear": 100, "rbf": 100, "clip": 1000, "timm": 20}


@dataclass(frozen=True)
class Job:
    """Where a run keeps its checkpoint, which one it continues from, and where its metrics go."""

    folder: Path
    resume: Path | None = None
    log: Callable[[dict[str, float], int], None] = lambda metrics, step: None


def cluster_and_rank() -> tuple[str, int]:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return "torchrun", int(os.environ["RANK"])
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return "slurm", int(os.environ["SLURM_PROCID"])
    return "local", int(os.environ.get(WORKER_VARIABLE, 0))


@contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set variables for a block. Whatever the block sets itself is undone too."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


def trainer_arguments(config: Config) -> dict[str, Any]:
    """Lightning's arguments, checked and with the backbone's defaults."""
    import torch

    from tailmargin.training.trainer import check_names

    backbone = config["backbone"]["name"]
    check_names(config["trainer"])
    given = {key: value for key, value in config["trainer"].items() if value is not None}
    arguments = {"accelerator": "auto", "devices": 1, "num_nodes": 1, **given}
    epochs = arguments["max_epochs"] = whole("trainer.max_epochs", arguments.get("max_epochs", _EPOCHS[backbone]), 0)
    if backbone in NETWORKS:
        arguments = {"gradient_clip_val": 1.0, "check_val_every_n_epoch": max(1, epochs // 10), **arguments}
    elif arguments.get("gradient_clip_val") or str(arguments.pop("precision", "32")).split("-")[0] not in ("32", "64"):
        raise InputError(
            f"backbone={backbone} descends in double precision with no clipping. "
            "Leave out trainer.precision and trainer.gradient_clip_val."
        )
    elif arguments["accelerator"] == "auto" and not torch.cuda.is_available():
        arguments["accelerator"] = "cpu"  # Apple's GPUs have no double precision
    if arguments["devices"] in ("auto", -1):
        arguments["devices"] = max(1, torch.cuda.device_count() if arguments["accelerator"] != "cpu" else 1)
    choice("trainer.strategy", arguments.get("strategy", "auto"), ("auto", "ddp", "ddp_find_unused_parameters_true"))
    return arguments


@contextmanager
def harness(config: Config, job: Job, theory: dict[str, float], small: bool = False) -> Iterator["Harness"]:
    """Start the other ranks if that is this process's duty, and describe the training to Lightning.

    A `small` problem gets one thread: on a busy machine, more spend most of their time waiting for each other.
    """
    import torch

    arguments, (cluster, rank) = trainer_arguments(config), cluster_and_rank()
    devices = (
        len(arguments["devices"])
        if isinstance(arguments["devices"], list)
        else whole("trainer.devices", arguments["devices"])
    )
    if cluster == "local" and arguments["num_nodes"] != 1:
        raise InputError("trainer.num_nodes above 1 needs a cluster. Use launcher=slurm launcher.nodes=N.")
    started_here, threads = devices if cluster == "local" and rank == 0 else 1, torch.get_num_threads()
    share = 1 if small else max(1, threads // started_here)
    with _workers(started_here, share, job):
        from tailmargin.training.trainer import Harness

        torch.set_num_threads(share)
        try:
            yield Harness(arguments, cluster, job.folder / CHECKPOINT, job.resume, theory, job.log)
        finally:
            torch.set_num_threads(threads)


@contextmanager
def _workers(ranks: int, threads: int, job: Job) -> Iterator[None]:
    if ranks == 1:
        with environment():
            yield
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finished = threading.Event()
    with environment(
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        NODE_RANK="0",
        LOCAL_RANK="0",
        WORLD_SIZE=str(ranks),
        OMP_NUM_THREADS=str(threads),
    ):
        command = [sys.executable, "-m", "tailmargin.experiment.worker", str(job.folder), str(job.resume or "")]
        # Each worker exits when its standard input closes, so none outlives this process however it ends.
        workers = []
        for rank in range(1, ranks):
            with (job.folder / f"rank{rank}.log").open("w") as log:
                variables = {**os.environ, "LOCAL_RANK": str(rank), WORKER_VARIABLE: str(rank)}
                workers.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=variables))
        threading.Thread(target=_watch, args=(workers, finished, job.folder), daemon=True).start()
        try:
            yield
        finally:
            finished.set()
            for worker in workers:
                worker.kill()
                worker.communicate()


def _watch(workers: list["subprocess.Popen[bytes]"], finished: threading.Event, folder: Path) -> None:
    """A rank that dies before the others connect leaves them waiting for half an hour, beyond any exception."""
    while not finished.wait(1):
        if any(worker.poll() for worker in workers) and not finished.wait(60):
            say(f"Error: another rank failed and this one is stuck waiting for it. See {folder}/rank*.log.")
            os._exit(1)
