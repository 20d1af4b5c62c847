"""Signs of life, by which the ranks that Slurm started tell a slow one from one that will never come."""

import atexit
import threading
import time
from contextlib import suppress
from pathlib import Path

from tailmargin.training.distributed.cluster import cluster_and_rank, slurm_step

_ABSENCE = 120  # seconds without a sign of life, after which a rank counts as gone
_presence: Path | None = None  # how the names of the files with those signs begin


def show_presence(folder: Path) -> None:
    """Keep showing the other ranks of a Slurm step that this process lives, in the `folder` of its run or sweep.

    A rank may take hours to be ready, so they wait for as long as it is there, and no longer.
    """
    global _presence
    step = slurm_step()
    if step is None or _presence is not None:
        return
    _presence = folder / f".present-{step}"
    own = Path(f"{_presence}-{cluster_and_rank()[1]}")
    ended = threading.Event()

    def beat() -> None:
        while not ended.is_set():
            with suppress(OSError):
                own.write_text(str(time.time()))
            ended.wait(_ABSENCE / 20)

    def leave() -> None:
        ended.set()
        own.unlink(missing_ok=True)

    threading.Thread(target=beat, daemon=True).start()
    atexit.register(leave)


class Roll:
    """Tells which of so many `ranks` has given no sign of life for a while, by this process's clock alone."""

    def __init__(self, ranks: int) -> None:
        self.latest = dict.fromkeys(range(ranks), ("", time.monotonic()))  # each one's last sign, and when it was seen

    def absence(self) -> str | None:
        if _presence is None:
            return None
        for rank, (sign, seen_at) in self.latest.items():
            with suppress(OSError):
                if (now := Path(f"{_presence}-{rank}").read_text()) != sign:
                    self.latest[rank] = now, time.monotonic()
                    continue
            if time.monotonic() > seen_at + _ABSENCE:
                return (
                    f"Rank {rank} has not been seen in {_presence.parent} for {_ABSENCE} seconds. "
                    "Give all tasks the same command, and a folder on a file system that they share."
                )
        return None
