"""The files in a run's folder."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import read_json, write_json

FORMAT = 1
RESULTS = "results.json"
RECORD = "run.json"
INDICES = "train_indices.json"
CHECKPOINT = "last.ckpt"
MODEL = "model.npz"
NETWORK_WEIGHTS = "model.pt"
METRICS = "metrics.csv"
PRODUCTS = (RESULTS, CHECKPOINT, MODEL, NETWORK_WEIGHTS, INDICES, METRICS, RECORD, "confusion.npz")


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
        """Move an earlier run's files to `superseded/<n>/`, under names that no report picks up."""
        present = [self.path / name for name in names if (self.path / name).exists()]
        if any(path.name != RECORD for path in present):
            target = next(path for n in count(1) if not (path := self.path / "superseded" / str(n)).exists())
            target.mkdir(parents=True)
            for path in present:
                path.rename(target / f"{path.name}.old")
