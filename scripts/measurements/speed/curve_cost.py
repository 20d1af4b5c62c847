"""What the predicted training curve costs: each run with it, and with `solver.curve=false`."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from measurements.descent import as_dataset, run
from measurements.problems.draws import draw
from measurements.speed.timing import ROOT, timed
from tailmargin.terminal import print_table

_PROBLEMS = (("banking77", "ten"), ("cifar10_efficientnet", "ten"), ("banking77", "all"))
_STEPS = 300


def _default_command(curve: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(ROOT / "train.py"), "logger.mode=offline", f"solver.curve={curve}"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


def _descent_seconds(loss: str, overrides: list[str]) -> list[float]:
    return [run(loss, [*overrides, f"solver.curve={curve}"]).solver["seconds"] for curve in (False, True)]


def against_no_curve(folder: Path) -> None:
    seconds = {"python train.py": [timed(partial(_default_command, curve), 3, 60)[0] for curve in (False, True)]}
    with threadpool_limits(1):
        run("ma", ["dataset=digits", "trainer.max_epochs=1"])  # so that no timing includes an import
        seconds["its descent alone"] = _descent_seconds("ma", [])
        for name, shape in _PROBLEMS:
            problem = draw(name, folder, shape, 0)
            with as_dataset(problem) as data:
                for backbone in ("rbf", "linear"):
                    label = f"{name}, {len(problem.y):,} rows, {backbone}"
                    overrides = [*data, f"trainer.max_epochs={_STEPS // 100}", f"backbone={backbone}"]
                    seconds[label] = _descent_seconds("balanced_softmax", overrides)
    rows = [[label, without, with_curve, with_curve / without] for label, (without, with_curve) in seconds.items()]
    print_table(["run", "seconds without the curve", "with it", "ratio"], rows)
