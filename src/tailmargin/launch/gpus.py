"""Jobs that run side by side on one machine share out its GPUs."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from tailmargin.encoders.devices import DEVICE_VARIABLE, all_gpus
from tailmargin.experiment.options.encoders import Pretrained
from tailmargin.experiment.settings import Settings
from tailmargin.process import environment


@contextmanager
def least_busy_gpus(settings: Settings, sweep: Path) -> Iterator[None]:
    """Give a block the GPUs that the fewest jobs of the `sweep` are on, unless its `settings` name their own.

    A job holds a seat, which is a lock, so one that ends in any way frees it.
    """
    given = settings.trainer.given
    wanted = given.get("devices", 1)
    uses_torch = settings.solver.descends or isinstance(settings.encoder, Pretrained)
    may_choose = (
        uses_torch and given.get("accelerator") not in ("cpu", "mps") and isinstance(wanted, int) and wanted > 0
    )
    gpus = all_gpus() if may_choose else []
    if not gpus or len(gpus) < 2 * wanted:
        yield
        return
    groups = [gpus[first : first + wanted] for first in range(0, len(gpus) - wanted + 1, wanted)]
    for seat in count():
        lock = FileLock(sweep / f".gpu-seat-{seat}")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            continue
        try:
            with environment(**{DEVICE_VARIABLE: ",".join(groups[seat % len(groups)])}):
                yield
            return
        finally:
            lock.release()
