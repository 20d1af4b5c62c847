"""A user's table from any format of file, whole or a part at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tailmargin.exceptions import InputError
from tailmargin.limits import check_rows
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.arrays import ArrayFile
from tailmargin.tables.files.arrow import FEATHER, PARQUET, arrow_tables, is_parquet_folder, tables_of_folder
from tailmargin.tables.files.delimited import delimited_rows, separator_of
from tailmargin.tables.files.json_tables import is_json, json_tables
from tailmargin.tables.files.rows import tables_from_rows
from tailmargin.tables.files.text import TextFile
from tailmargin.tables.files.unpacking import WORKBOOK, File
from tailmargin.tables.files.workbooks import workbook_rows
from tailmargin.tables.kinds import matrix_columns
from tailmargin.tables.table import Table, joined_cells

_TEXT_TYPES = ("text/", "application/octet-stream")  # which is what a few control characters make of a text


def is_image_folder(path: Path) -> bool:
    """Return whether `path` is a folder that is no table."""
    return path.is_dir() and not is_parquet_folder(path)


def read_table(path: Path, expected: Sequence[str], dialect: Dialect, label: str | None) -> Table:
    """Return the whole table that `read_parts` yields in parts. Of an `.npz` file, that is the training split."""
    parts = list(read_parts(path, expected, dialect, label, whole=True))
    if len(parts) == 1:
        return parts[0]
    check_rows(str(path), sum(map(len, parts)))
    cells = [joined_cells(pieces) for pieces in zip(*(part.cells for part in parts))]
    return replace(parts[0], cells=cells, row_numbers=np.concatenate([part.row_numbers for part in parts]))


def read_parts(
    path: Path, expected: Sequence[str], dialect: Dialect, label: str | None = None, whole: bool = False
) -> Iterator[Table]:
    """Yield the table at `path` in consecutive parts, of which there is at least one.

    `expected` names columns that mark the header row. `label` is the column of classes, if they are wanted. A table
    that will be held `whole` is first checked against the limits.
    """
    parts: Iterable[Table]
    if path.suffix.lower() == ".npz":
        parts = [_from_arrays(ArrayFile.read(path), label, "train" if whole else "test", dialect)]
    elif path.is_dir():
        parts = tables_of_folder(path, dialect, whole)
    else:
        parts = _from_file(File.at(path), expected, dialect, predicting=label is None, whole=whole)
    part = None
    for part in parts:
        yield replace(part, dialect=dialect, folder=path.parent)
    if part is None:
        raise InputError(f"{path} has no rows of data. It needs a header and a row for each example.")


def _from_file(file: File, expected: Sequence[str], dialect: Dialect, predicting: bool, whole: bool) -> Iterable[Table]:
    if not file.start:
        raise InputError(f"{file.path} is empty. It needs a header and a row for each example.")
    if file.media_type in (PARQUET, FEATHER):
        return arrow_tables(file, dialect, whole)
    if file.media_type == WORKBOOK:
        sheet = workbook_rows(file, dialect, expected)
        return tables_from_rows(file.path, sheet, expected, None, prose=dialect.prose, predicting=predicting)
    if not file.media_type.startswith(_TEXT_TYPES):
        raise InputError(
            f"{file.path} is a file of the type {file.media_type}, which is not read. "
            "Unpack it, or save it as CSV, .xlsx, Parquet or JSON."
        )
    text = TextFile.of(file, dialect)
    if is_json(text):
        return json_tables(text, expected, whole)
    separator = separator_of(text, expected)
    text.check(whole, separator)
    rows = delimited_rows(text, separator)
    return tables_from_rows(file.path, rows, expected, separator, prose=dialect.prose, predicting=predicting)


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
