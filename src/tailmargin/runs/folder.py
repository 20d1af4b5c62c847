"""The files in a run's folder."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tailmargin.exceptions import InputError
from tailmargin.files import read_json, write_json

FORMAT = 1
RESULTS = "results.json"
RECORD = "run.json"
INDICES = "train_indices.json"
CHECKPOINT = "last.ckpt"
MODEL = "model.npz"
NETWORK_WEIGHTS = "model.pt"  # which only earlier releases wrote
METRICS = "metrics.csv"
PRODUCTS = (RESULTS, CHECKPOINT, MODEL, NETWORK_WEIGHTS, INDICES, METRICS, RECORD, "confusion.npz")
SUPERSEDED = "superseded"
_LOCK = ".lock"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def holding(cls, path: Path) -> "RunFolder":
        """Return the run at `path`, which is its folder or one of its files."""
        path = path.expanduser().absolute()
        if not path.exists():
            raise InputError(f"There is no file or folder {path}. Check the path.")
        folder = path.parent if path.is_file() else path
        if not (folder / RECORD).is_file():
            raise InputError(f"{path} is not a run: it has no {RECORD}. Give the folder of one job, not of a sweep.")
        return cls(folder)

    @classmethod
    def of_seed(cls, path: Path, seed: int) -> "RunFolder":
        """Return the run at `path`, or if that is a sweep, its one run with this `seed`."""
        runs = [] if (path / RECORD).exists() else [cls(each.parent) for each in path.glob(f"*/{RECORD}")]
        if not runs:
            return cls.holding(path)
        found = [run for run in runs if run.readable(RECORD).get("config", {}).get("seed") == seed]
        if len(found) != 1:
            raise InputError(f"The sweep {path} has {len(found)} runs with seed={seed}. Give the folder of one run.")
        return found[0]

    def read(self, name: str) -> dict[str, Any]:
        return read_json(self.path / name, FORMAT)

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_json(self.path / name, content, FORMAT)

    def readable(self, name: str) -> dict[str, Any]:
        """Return the file's content, or an empty dictionary if it is missing or damaged."""
        try:
            return self.read(name)
        except InputError:
            return {}

    def record(self) -> dict[str, Any]:
        """Return what was asked for and how far it got: `name`, `overrides`, `config`, `id`, `state` and `error`."""
        return self.read(RECORD)

    def check_finished(self) -> None:
        """Raise unless the run has its results, and say how to get them."""
        if (self.path / RESULTS).exists():
            return
        fix = f"Continue it with: python train.py resume={self.path}" if self.checkpoint else "Run it again."
        raise InputError(f"{self.path} did not finish. {fix}")

    def update(self, **changes: Any) -> None:
        self.write(RECORD, {**self.record(), **changes})

    @property
    def checkpoint(self) -> Path | None:
        return self.path / CHECKPOINT if (self.path / CHECKPOINT).is_file() else None

    def set_aside(self, *names: str) -> None:
        """Set aside the files of an earlier run that have these `names`. Its record alone is not worth keeping."""
        present = [self.path / name for name in names if (self.path / name).exists()]
        if present and not (present == [self.path / RECORD] and self.readable(RECORD)):
            set_aside(present, self.path)

    @contextmanager
    def claimed(self, wait: bool = False) -> Iterator[None]:
        """Keep every other run out of the folder for a block. If one is in it now, raise or else `wait`.

        The system frees the lock however its process ends.
        """
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(blocking=wait)
        except Timeout:
            raise InputError(f"Another run is at work in {self.path}. Wait for it, or use another folder.") from None
        except (NotImplementedError, OSError) as error:  # as on a cluster's file system that is mounted without locks
            warnings.warn(f"{self.path} cannot be locked ({error}), so start no other run in it.", stacklevel=1)
        try:
            yield
        finally:
            lock.release()


def set_aside(paths: list[Path], folder: Path) -> Path:
    """Move files to a new `superseded/<n>/` in `folder`, under names that no report picks up, and return that."""
    target = next(path for n in count(1) if not (path := folder / SUPERSEDED / str(n)).exists())
    target.mkdir(parents=True)
    for path in paths:
        path.rename(target / f"{path.name}.old")
    return target
