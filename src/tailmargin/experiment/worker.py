"""One more rank of a local distributed job: `python -m tailmargin.experiment.worker RUN CHECKPOINT`."""

import os
import sys
import threading
from pathlib import Path

from tailmargin.experiment.config import checked
from tailmargin.experiment.folder import RunFolder
from tailmargin.experiment.processes import Job
from tailmargin.experiment.run import run


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    folder = Path(sys.argv[1])
    run(checked(RunFolder(folder).record()["config"]), Job(folder, Path(sys.argv[2]) if sys.argv[2] else None))
