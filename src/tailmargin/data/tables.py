"""Read a user's table from CSV, TSV, Excel, Parquet, JSON or `.npz`, a part at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.data.delimited import delimited_rows
from tailmargin.data.dialect import Dialect
from tailmargin.data.features import ArrayFile, matrix_columns
from tailmargin.data.frames import frame_of_arrow
from tailmargin.data.json_tables import is_json, json_tables
from tailmargin.data.rows import PART_CELLS, tables_from_rows
from tailmargin.data.table import Table
from tailmargin.data.workbooks import workbook_rows
from tailmargin.exceptions import InputError

_PARQUET_START = b"PAR1"
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(path: Path, expected: Sequence[str], dialect: Dialect, label: str | None, split: str) -> Table:
    """Return the whole table that `read_parts` yields in parts."""
    parts = list(read_parts(path, expected, dialect, label, split))
    if len(parts) == 1:
        return parts[0]
    cells = [joined_cells(pieces) for pieces in zip(*(part.cells for part in parts))]
    return replace(parts[0], cells=cells, row_numbers=np.concatenate([part.row_numbers for part in parts]))


def joined_cells(pieces: Sequence[Any]) -> Any:
    """Return the pieces of a column as one, with no new guess at the type of their cells."""
    series = [pd.Series(each, dtype=object if pd.api.types.is_object_dtype(each.dtype) else None) for each in pieces]
    return pd.concat(series, ignore_index=True).array


def read_parts(
    path: Path, expected: Sequence[str], dialect: Dialect, label: str | None = None, split: str = "test"
) -> Iterator[Table]:
    """Return the table at `path` in consecutive parts. Workbooks, plain JSON and `.npz` files are loaded whole.

    `expected` names columns that mark the header row. `label` is the column of classes, if they are wanted. `split` is
    "train" or "test", for an `.npz` file that holds both.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(4)
    if not start:
        raise InputError(f"{path} is empty. It needs a header and a row for each example.")
    parts: Iterable[Table]
    if path.suffix.lower() == ".npz":
        parts = [_from_arrays(ArrayFile.read(path), label, split, dialect)]
    elif start == _PARQUET_START or path.suffix.lower() in (".parquet", ".pq"):
        parts = _from_parquet(path)
    elif start in _WORKBOOK_STARTS:
        sheet = workbook_rows(path, dialect, expected)
        parts = tables_from_rows(path, sheet, expected, None, prose=dialect.prose, predicting=label is None)
    elif is_json(path):
        parts = json_tables(path, dialect, expected)
    else:
        rows, separator = delimited_rows(path, dialect, expected)
        parts = tables_from_rows(path, rows, expected, separator, prose=dialect.prose, predicting=label is None)
    return (replace(part, dialect=dialect, folder=path.parent) for part in parts)


def _from_parquet(path: Path) -> Iterator[Table]:
    """Yield the file's rows in parts. A named index of pandas becomes a column."""
    from pyarrow import parquet

    done = 0
    try:
        with parquet.ParquetFile(path) as file:
            names = file.schema_arrow.names
            indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            # pandas stores an evenly spaced index as its ends alone.
            ranges = [index for index in indexes if isinstance(index, dict) and index["name"] not in (None, *names)]
            for batch in file.iter_batches(max(100, PART_CELLS // len(names))):
                frame = frame_of_arrow(batch)
                for index in ranges:
                    frame.insert(0, index["name"], index["start"] + index["step"] * (done + np.arange(len(frame))))
                yield Table.of(frame, str(path), first_row=done + 1)
                done += len(frame)
    except Exception:  # pyarrow has many error types
        raise InputError(f"{path} is truncated, damaged or not a Parquet file. Copy or create it again.") from None
    if not done:
        raise InputError(f"{path} has no rows of data.")


def _from_arrays(file: ArrayFile, label: str | None, split: str, dialect: Dialect) -> Table:
    """Return the table of a file that holds one matrix of features and its labels, or one array for each column."""
    key = file.matrix_key(split, label)
    if key is None:
        if not file.has_columns:
            raise InputError(
                f"{file.title} must hold a matrix named X, or one array of equal length for each column; "
                f"it has {', '.join(file.arrays)}."
            )
        cells = list(file.arrays.values())
        return Table(file.title, list(file.arrays), cells, np.arange(len(cells[0])) + 1)

    matrix = file.matrix(key, allow_gaps=True)
    columns = matrix_columns(matrix.shape[1])
    cells = list(matrix.T)
    if label is not None:
        label_key = file.label_key(label, key)
        if label_key is None:
            option = dialect.spelling.name("label")
            raise InputError(f"{file.title} has no array {label!r}. Give {option} one of {', '.join(file.arrays)}.")
        columns.append(label)
        cells.append(file.named_labels(label_key, len(matrix)))
    return Table(file.title, columns, cells, np.arange(len(matrix)) + 1, matrix)
