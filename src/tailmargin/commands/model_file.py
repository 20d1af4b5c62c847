"""The file that `tailmargin fit` writes and `tailmargin predict` reads: named arrays, and no pickle."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.auto.scorer import Scorer
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, write_arrays
from tailmargin.margin.kernels import Kernel

_FORMAT = 1
_TEXT = ("label", "columns", "classes")
_NUMBERS = ("centre", "scales", "weights", "intercept", "points", "width")


@dataclass(frozen=True, eq=False)
class TableModel:
    label: str
    columns: list[str]
    classes: Array
    scorer: Scorer

    def save(self, path: Path) -> None:
        scorer = self.scorer
        kernel = scorer.kernel or Kernel(np.empty((0, len(self.columns))), 0.0)
        values = (
            self.label,
            self.columns,
            self.classes,
            scorer.centre,
            scorer.scales,
            scorer.weights,
            scorer.intercept,
            kernel.points,
            kernel.width,
        )
        write_arrays(path, dict(zip((*_TEXT, *_NUMBERS), values)), _FORMAT)

    @classmethod
    def load(cls, path: Path) -> "TableModel":
        """A linear model has no points, and a width of 0."""
        arrays = read_arrays(path, version=_FORMAT, if_table="The model comes first: tailmargin predict MODEL TABLE.")
        if not _consistent(arrays):
            raise InputError(f"{path} is damaged, or was not written by `tailmargin fit`. Fit the model again.")
        kernel = Kernel(arrays["points"], float(arrays["width"])) if arrays["width"] else None
        scorer = Scorer(arrays["centre"], arrays["scales"], kernel, arrays["weights"], arrays["intercept"])
        return cls(str(arrays["label"]), arrays["columns"].tolist(), arrays["classes"], scorer)


def _consistent(arrays: dict[str, Array]) -> bool:
    kinds = {**dict.fromkeys(_TEXT, "U"), **dict.fromkeys(_NUMBERS, "f")}
    if any(name not in arrays or arrays[name].dtype.kind != kind for name, kind in kinds.items()):
        return False
    d, c = arrays["columns"].size, arrays["classes"].size
    rows = arrays["points"].size // max(d, 1)
    shapes = ((), (d,), (c,), (d,), (d,), (rows or d, c), (c,), (rows, d), ())
    return (
        all(arrays[name].shape == shape for name, shape in zip(kinds, shapes))
        and all(np.isfinite(arrays[name]).all() for name in _NUMBERS)
        and bool(arrays["width"]) == bool(rows)
    )
