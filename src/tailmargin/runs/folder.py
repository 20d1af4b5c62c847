"""The files in a run's folder."""

from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import read_json, write_json

FORMAT = 1
RESULTS, RECORD, INDICES, CHECKPOINT = "results.json", "run.json", "train_indices.json", "last.ckpt"
KERNEL_MODEL, NETWORK_MODEL, METRICS = "model.npz", "model.pt", "metrics.csv"
PRODUCTS = (RESULTS, CHECKPOINT, KERNEL_MODEL, NETWORK_MODEL, INDICES, METRICS, RECORD, "confusion.npz")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def holding(cls, path: Path) -> "RunFolder":
        """The run at `path`, which is its folder or one of its files."""
        path = path.expanduser().absolute()
        folder = path.parent if path.is_file() else path
        if not (folder / RECORD).is_file():
            raise InputError(f"{path} is not a run: it has no {RECORD}. Give the folder of one job, not of a sweep.")
        return cls(folder)

    def read(self, name: str) -> dict[str, Any]:
        return read_json(self.path / name, FORMAT)

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_json(self.path / name, content, FORMAT)

    def readable(self, name: str) -> dict[str, Any]:
        """The file's content, or nothing if it is missing or damaged."""
        try:
            return self.read(name)
        except InputError:
            return {}

    def record(self) -> dict[str, Any]:
        """What was asked for and how far it got: `name`, `overrides`, `config`, `id`, `state` and `error`."""
        return self.read(RECORD)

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
