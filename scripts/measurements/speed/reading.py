"""How the time and the memory of reading a table grow with its rows and its columns."""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from measurements.speed.timing import isolated, peak_gigabytes
from tailmargin.datasets.sources import read_sources
from tailmargin.model.readers.table import TableReader
from tailmargin.spelling import FLAGS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.roles import Roles, examples_in
from tailmargin.terminal import print_table, show

_ROUNDS = 3
_GROWTH = 10
# Each format's writer, and the rows and columns of its smaller table.
_FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], object], int, int]] = {
    "csv": (lambda frame, path: frame.to_csv(path, index=False), 20_000, 100),
    "parquet": (lambda frame, path: frame.to_parquet(path), 20_000, 100),
    "jsonl": (lambda frame, path: frame.to_json(path, orient="records", lines=True), 10_000, 100),
    "xlsx": (lambda frame, path: frame.to_excel(path, index=False), 4_000, 50),
}


def against_a_tenth() -> None:
    show(f"From a file to features, with {_GROWTH} times the rows or the columns")
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix, (write, rows, columns) in _FORMATS.items():
            shapes = [(50, columns), (rows, columns), (_GROWTH * rows, columns), (rows, _GROWTH * columns)]
            paths = [Path(folder, f"{index}.{suffix}") for index in range(len(shapes))]
            for shape, path in zip(shapes, paths):
                write(_frame(*shape), path)
            tiny, *measured = paths
            rounds = [[isolated(partial(_cost, tiny, path))[0] for path in measured] for _ in range(_ROUNDS)]
            base, longer, wider = (np.array([median(each) for each in zip(*costs)]) for costs in zip(*rounds))
            ratios = [f"{ratio:.1f}" for ratio in (*(longer / base), *(wider / base))]
            lines.append([suffix, f"{rows:,} by {columns}", f"{base[0]:.2f}", f"{base[1]:.3f}", *ratios])
    print_table(["format", "shape", "s", "GB", "rows: time", "memory", "columns: time", "memory"], lines)


def _frame(rows: int, columns: int) -> pd.DataFrame:
    """Return a labelled table of numbers, of which every fifth column is one of five categories."""
    rng = np.random.default_rng(0)
    words = np.array(["north", "south", "east", "west", "centre"])
    cells = {
        f"c{index}": rng.normal(size=rows).round(4) if index % 5 else rng.choice(words, rows)
        for index in range(columns)
    }
    return pd.DataFrame({**cells, "y": rng.integers(2, size=rows)})


def _cost(tiny: Path, path: Path) -> tuple[float, float]:
    """Return the seconds and the gigabytes that reading `path` takes, once a `tiny` file has loaded the libraries."""
    _read(tiny)
    before = peak_gigabytes()
    start = time.perf_counter()
    _read(path)
    return time.perf_counter() - start, peak_gigabytes() - before


def _read(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (table,), roles = read_sources([path], Roles("y"), Dialect(spelling=FLAGS))
        examples = examples_in(table, roles)
        TableReader.learn(examples.inputs, examples.labels).training_features(examples.inputs)
