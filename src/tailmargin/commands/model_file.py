"""The file that `tailmargin fit` writes and `tailmargin predict` reads: named arrays, and no pickle."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.auto.forest import Forest
from tailmargin.auto.scorer import Scorer
from tailmargin.checks import Array
from tailmargin.commands.embedding import Embedding
from tailmargin.data.columns import NUMBER, Column, Columns
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, write_arrays
from tailmargin.margin.kernels import Kernel

_FORMAT = 3
_TEXT = ("label", "columns", "classes")
_NUMBERS = ("centre", "scales", "weights", "intercept", "points", "width")


@dataclass(frozen=True, eq=False)
class TableModel:
    """With an `embedding`, the `columns` are its features."""

    label: str
    columns: Columns
    classes: Array
    scorer: Scorer
    embedding: Embedding | None = None

    def save(self, path: Path) -> None:
        """Only an embedding needs format 3."""
        scorer, columns = self.scorer, self.columns.all
        kernel = scorer.kernel or Kernel(np.empty((0, len(scorer.centre))), 0.0)
        texts = self.label, [column.name for column in columns], self.classes.astype(str)
        numbers = scorer.centre, scorer.scales, scorer.weights, scorer.intercept, kernel.points, kernel.width
        arrays: dict[str, Any] = dict(zip((*_TEXT, *_NUMBERS), (*texts, *numbers)))
        arrays |= {"temperature": scorer.temperature, "reading": np.bytes_(json.dumps(list(map(asdict, columns))))}
        arrays |= {f"forest_{name}": value for name, value in (asdict(scorer.forest) if scorer.forest else {}).items()}
        if self.embedding is not None:
            arrays["encoder"] = np.bytes_(json.dumps(asdict(self.embedding)))
        write_arrays(path, arrays, 2 if self.embedding is None else _FORMAT)

    @classmethod
    def load(cls, path: Path) -> "TableModel":
        """A linear model has no points, and a width of 0. Format 1 has only numbers, and no trees or temperature."""
        arrays = read_arrays(path, version=_FORMAT, if_table="The model comes first: tailmargin predict MODEL SOURCE.")
        try:
            if arrays["format_version"] == 1:
                columns, temperature = Columns([Column(name, NUMBER) for name in arrays["columns"].tolist()]), None
            else:
                columns = Columns([Column(**each) for each in json.loads(arrays["reading"].item())])
                temperature = float(arrays["temperature"])
            embedding = Embedding(**json.loads(arrays["encoder"].item())) if arrays["format_version"] > 2 else None
            trees: dict[str, Any] = {name[7:]: array for name, array in arrays.items() if name.startswith("forest_")}
            forest = Forest(**trees) if trees else None
            features = len(columns.indicators) or len(columns.all)
            if not _consistent(arrays, features) or (forest and not forest.fits(features, arrays["classes"].size)):
                raise ValueError
        except (IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{path} is damaged, or was not written by `tailmargin fit`. Fit the model again."
            ) from None
        kernel = Kernel(arrays["points"], float(arrays["width"])) if arrays["width"] else None
        scorer = Scorer(
            arrays["centre"], arrays["scales"], kernel, arrays["weights"], arrays["intercept"], forest, temperature
        )
        return cls(str(arrays["label"]), columns, arrays["classes"], scorer, embedding)


def _consistent(arrays: dict[str, Array], d: int) -> bool:
    kinds = {**dict.fromkeys(_TEXT, "U"), **dict.fromkeys(_NUMBERS, "f")}
    c, rows = arrays["classes"].size, arrays["points"].size // max(d, 1)
    shapes = ((), arrays["columns"].shape[:1], (c,), (d,), (d,), (rows or d, c), (c,), (rows, d), ())
    return (
        all((arrays[name].dtype.kind, arrays[name].shape) == (kinds[name], shape) for name, shape in zip(kinds, shapes))
        and all(np.isfinite(arrays[name]).all() for name in _NUMBERS)
        and bool(arrays["width"]) == bool(rows)
    )
