"""Results on disk, so that an interrupted measurement continues. One is reused only for the same code and data."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import tailmargin
from measurements.options import Options
from measurements.problems.sources import Rows
from tailmargin.files import read_json, write_json
from tailmargin.terminal import working

Record = dict[str, Any]  # as JSON holds it, with lists for arrays and None for NaN

PACKAGE = Path(__file__).parent
_FORMAT_VERSION = 1
_LIBRARIES = (
    *("numpy", "scipy", "pandas", "scikit-learn"),
    *("imbalanced-learn", "lightgbm", "cleanlab", "crepes", "scikit-activeml", "mapie"),
)


@dataclass(frozen=True)
class Task(ABC):
    """Work whose result is kept in one file. A subclass's fields hold every setting that the result depends on."""

    @abstractmethod
    def measure(self, folder: Path) -> Record:
        """Return the result, on the data in `folder`."""

    @abstractmethod
    def inputs(self, folder: Path) -> Sequence[Rows]:
        """Return the data that the result depends on."""

    def code(self) -> tuple[Path, ...]:
        """Return the Python files and folders that the result depends on."""
        return Path(tailmargin.__file__).parent, PACKAGE


def results_of(tasks: Sequence[Task], options: Options) -> list[Record]:
    """Return each task's result. Those that `options.out` lacks are measured, each on one thread."""
    options.out.mkdir(parents=True, exist_ok=True)
    jobs = (delayed(_kept)(task, options.folder, options.out) for task in tasks)
    records = []
    with working("Measuring") as show:
        for record in Parallel(options.jobs, return_as="generator")(jobs):
            records.append(record)
            show(f"{len(records)} of {len(tasks)}")
    return records


def _kept(task: Task, folder: Path, out: Path) -> Record:
    words = re.findall(r"\w+", f"{type(task).__name__} {astuple(task)}")
    path = out / f"{'-'.join(words)}.json"
    digests = [digest_of_code(task.code()), _digest_of_data(task.inputs(folder))]
    if not path.exists() or read_json(path, _FORMAT_VERSION).get("digests") != digests:
        with threadpool_limits(1):
            result = task.measure(folder)
        write_json(path, {"digests": digests, "result": result}, _FORMAT_VERSION)
    # A new result is read back too, so that it has the same types as a kept one.
    return read_json(path, _FORMAT_VERSION)["result"]


@cache
def digest_of_code(places: tuple[Path, ...]) -> str:
    """Return a digest of these Python files, of those in these folders, and of the libraries' versions."""
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for place in places:
        for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _digest_of_data(parts: Sequence[Rows]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        values = pd.util.hash_pandas_object(part).to_numpy() if isinstance(part, pd.DataFrame) else part
        digest.update(repr(part.shape).encode())
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
