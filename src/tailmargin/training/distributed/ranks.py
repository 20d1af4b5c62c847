"""The ranks of a distributed job: started here for each job, or by Slurm or torchrun.

Lightning would start its children by repeating the command line, which in a sweep is the whole sweep. These run one
job from its folder instead.
"""

import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from tailmargin.atomic import atomic
from tailmargin.exceptions import InputError
from tailmargin.process import environment
from tailmargin.terminal import say
from tailmargin.training.distributed.cluster import RANK_VARIABLE, cluster_and_rank, slurm_step
from tailmargin.training.distributed.presence import Roll

_ATTEMPT = "TAILMARGIN_ATTEMPT"  # holds the number of ranks, a hyphen and a random id
_GRACE = 30  # seconds that a rank may take to end after one has failed


@dataclass(frozen=True)
class _StatusFiles:
    """Files through which ranks say that they are ready or have failed.

    A rank that waits inside torch for a dead one is beyond any exception, for half an hour. So none enters torch before
    all are ready, and one that is stuck there after a failure exits.
    """

    folder: Path
    size: int

    @classmethod
    def of(cls, run: Path) -> "_StatusFiles | None":
        """Return the status files of this attempt at the job in the folder `run`.

        Return None for a lone process, and under torchrun, which ends all ranks itself.
        """
        if step := slurm_step():
            attempt = f"{step}.{os.environ.get('SLURM_RESTART_COUNT', 0)}"
            size = int(os.environ["SLURM_STEP_NUM_TASKS"])
        else:
            attempt = os.environ.get(_ATTEMPT, "")
            if not attempt:
                return None
            size = int(attempt.partition("-")[0])
        return cls(run / f".ranks-{attempt}", size)

    def write(self, state: str, message: str = "") -> None:
        """Record that this rank is in `state`, which is "ready" or "failed"."""
        _, rank = cluster_and_rank()
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic(self.folder / f"{rank}.{state}", "utf-8") as file:
                file.write(message)

    def first_failure(self) -> str | None:
        """Return the message of the rank that failed first, or None if none has failed."""
        with suppress(OSError):
            failures = list(self.folder.glob("*.failed"))
            if failures:
                first = min(failures, key=lambda path: path.stat().st_mtime_ns)
                return f"Rank {first.stem} failed: {first.read_text(encoding='utf-8')}"
        return None

    @contextmanager
    def synchronised(self, workers: Sequence["subprocess.Popen[bytes]"]) -> Iterator[None]:
        """Enter the block once every rank is ready, and exit the process if it is stuck there after a failure."""
        ended = threading.Event()

        def failure() -> str | None:
            died = any(worker.poll() for worker in workers)
            reason = self.first_failure()
            if reason is None and died:
                return f"Another rank died. See {self.folder.parent}/rank*.log."
            return reason

        def watch() -> None:
            while not ended.wait(1):
                reason = failure()
                if reason and not ended.wait(_GRACE):
                    say(f"Error: {reason}\nThis rank is stuck waiting for the others, and exits.")
                    os._exit(1)

        self.write("ready")
        roll = Roll(self.size)
        while len(list(self.folder.glob("*.ready"))) < self.size:
            if reason := failure() or roll.absence():
                raise InputError(reason)
            time.sleep(0.1)
        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
        shutil.rmtree(self.folder, ignore_errors=True)


def report_failure(run: Path, error: BaseException) -> None:
    """Tell the other ranks, if there are any, that this one has failed with `error`."""
    if status := _StatusFiles.of(run):
        status.write("failed", str(error) or type(error).__name__)


@contextmanager
def connected(run: Path, local_ranks: int, threads: int, command: Sequence[str]) -> Iterator[None]:
    """Start the other `local_ranks` with `command`, and wait until every rank of the job has come this far."""
    workers: list[subprocess.Popen[bytes]] = []
    rendezvous = _rendezvous(local_ranks, threads) if local_ranks > 1 else {}
    with environment(**rendezvous):
        try:
            for rank in range(1, local_ranks):
                variables = {**os.environ, "LOCAL_RANK": str(rank), RANK_VARIABLE: str(rank)}
                # Each worker exits when its standard input closes, so none outlives this process however it ends.
                with (run / f"rank{rank}.log").open("w") as log:
                    workers.append(
                        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=variables)
                    )
            status = _StatusFiles.of(run)
            with status.synchronised(workers) if status else nullcontext():
                yield
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


def _rendezvous(ranks: int, threads: int) -> dict[str, str]:
    """Return the environment variables through which `ranks` local processes find each other, on a free port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "NODE_RANK": "0",
        "LOCAL_RANK": "0",
        "WORLD_SIZE": str(ranks),
        "OMP_NUM_THREADS": str(threads),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),  # where users' own parts were found
        _ATTEMPT: f"{ranks}-{uuid.uuid4().hex[:8]}",
    }
