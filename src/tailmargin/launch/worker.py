"""One more rank of a local distributed job: `python -m tailmargin.launch.worker RUN CHECKPOINT`."""

import os
import sys
import threading
from pathlib import Path

from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.launch.settings import settings_of
from tailmargin.runs.folder import RunFolder
from tailmargin.training.distributed.ranks import report_failure
from tailmargin.training.settings import Job


def _exit_with_parent() -> None:
    """End this process when its standard input closes, which happens when the first rank ends."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    checkpoint = Path(sys.argv[2]) if sys.argv[2] else None
    job = Job(Path(sys.argv[1]), checkpoint)
    try:
        run(settings_of(RunFolder(job.folder).record()["config"]), job, Shared())
    except Exception as error:
        report_failure(job.folder, error)
        raise
