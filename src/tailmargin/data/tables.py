"""A user's table of features and labels, from CSV, TSV, Excel, Parquet or `.npz`."""

import difflib
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.features import feature_matrix, label_vector
from tailmargin.data.numbers import decimal_mark, parse_number
from tailmargin.data.sheets import Rows, excel_sheets, text_rows
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.terminal import say


@dataclass(frozen=True)
class Dialect:
    """What a file cannot always say of itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    return unicodedata.normalize("NFC", str(cell)).strip()


def _key(name: Any) -> str:
    return " ".join(_text(name).casefold().split())


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: list[str]
    rows: Rows
    decimal: str | None = None
    positional: bool = False  # the columns of a matrix, which have no names of their own
    separator: str | None = None
    empty_rows: Sequence[int] = ()  # among the data, and left out of `rows`

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for index, column in enumerate(self.columns):
            places[_key(column)].append(index)
        return dict(places)

    def find(self, name: str) -> int:
        """A column by name, or failing that by a name that differs only in case and spacing."""
        similar = self._places.get(_key(name), [])
        matches = [index for index in similar if self.columns[index] == _text(name)] or similar
        if len(matches) > 1:
            raise InputError(f"{self.path} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            near = difflib.get_close_matches(name, self.columns, 3) or self.columns[:12]
            raise InputError(f"{self.path} has no column {name!r}. Its columns include {', '.join(map(repr, near))}.")
        return matches[0]

    def labels(self, name: str) -> Array:
        column = self.find(name)
        labels = [_text(cells[column]) for _, cells in self.rows]
        if "" in labels:
            raise InputError(
                f"{self.path}, row {self.rows[labels.index('')][0]}, column {name!r}: the label is missing. "
                "Fill it in or remove the row."
            )
        return np.array(labels)

    def numbers(self, names: Sequence[str]) -> Array:
        places = [self.find(name) for name in names]
        # Semicolons separate cells where the comma is the decimal mark, and there a point may group thousands.
        used, doubted = (cells[p] for _, cells in self.rows for p in places), ",." if self.separator == ";" else ","
        mark, doubtful = (self.decimal, None) if self.decimal else decimal_mark(used, doubted)
        if doubtful:
            raise InputError(
                f"{self.path} has numbers such as {doubtful}, whose mark could be for decimals or thousands. "
                "Pass --decimal , or --decimal . to say which mark is the decimal one."
            )
        values = np.array([[parse_number(cells[place], mark) for place in places] for _, cells in self.rows])
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            number, cells = self.rows[row]
            found = _text(cells[places[column]])
            fix = (
                "Correct it or remove the row."
                if np.isfinite(values[:, column]).any()
                else "If this column is not a feature, fit with --ignore."
            )
            raise InputError(
                f"{self.path}, row {number}, column {names[column]!r}: "
                f"{f'{found!r} is not a finite number' if found else 'the value is missing'}. {fix}"
            )
        return values


def read_table(path: Path, expected: Sequence[str], dialect: Dialect, label: str | None = None) -> Table:
    """`expected` names columns that mark the header row. `label` is the label column when fitting."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(4)
    if not start:
        raise InputError(f"{path} is empty. It needs a header and a row for each example.")
    if path.suffix.lower() == ".npz":
        return _from_arrays(path, label)
    if start == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
        return _from_parquet(path)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _from_rows(path, _sheet(path, expected, dialect.sheet), expected, dialect.decimal)
    rows, separator = text_rows(path, dialect.encoding)
    return replace(_from_rows(path, rows, expected, dialect.decimal), separator=separator)


def _sheet(path: Path, expected: Sequence[str], name: str | None) -> Rows:
    """The sheet asked for, or else the one that has the expected columns. A hidden sheet comes last."""
    sheets, wanted = excel_sheets(path), set(map(_key, expected))

    def suitability(title: str) -> tuple[bool, bool]:
        rows, visible = sheets[title]
        # A sheet that explains the columns names them too, but not in its first full row.
        heads = [set(map(_key, cells)) - {""} for _, cells in rows[:100]]
        first = next((head for head in heads[:-1] if len(head) >= max(2, max(map(len, heads)) - 1)), set())
        return wanted <= first, visible

    best = [title for title in sheets if suitability(title) == max(map(suitability, sheets))]
    if name not in sheets and (name is not None or len(best) > 1):
        raise InputError(f"{path} has the sheets {', '.join(sheets)}. Choose one with --sheet.")
    if name is None and len(sheets) > 1:
        say(f"Reading the sheet {best[0]!r} of {path}; --sheet chooses another.")
    return sheets[name or best[0]][0] if sheets else []


def _from_rows(path: Path, rows: Rows, expected: Sequence[str], decimal: str | None) -> Table:
    empty = [number for number, cells in rows if not any(map(_text, cells))]
    rows = [(number, cells) for number, cells in rows if any(map(_text, cells))]
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data. It needs a header and a row for each example.")
    # Titles and notes above the header are narrower than the table, or lack the columns that are looked for.
    wanted, filled = set(map(_key, expected)), [sum(map(bool, map(_text, cells))) for _, cells in rows[:100]]
    typical = Counter(reversed(filled)).most_common(1)[0][0]
    top = max(
        range(len(filled) - 1),
        key=lambda i: (
            len(wanted & set(map(_key, rows[i][1]))) if filled[i] >= min(2, typical) else 0,
            filled[i] >= typical - 1 and filled[i] > typical / 2,
        ),
    )
    columns, rows = list(map(_text, rows[top][1])), rows[top + 1 :]
    for number, cells in rows:
        if any(map(_text, cells[len(columns) :])):
            raise InputError(
                f"{path}, row {number} has {len(cells)} cells and the header has {len(columns)}. "
                "Put quotes around any value that contains the separator."
            )
        cells += [""] * (len(columns) - len(cells))
    for index, name in enumerate(columns):
        if not name and any(_text(cells[index]) for _, cells in rows):
            warnings.warn(f"Column {index + 1} of {path} has no name, so it is left out.", stacklevel=3)
    return Table(path, columns, rows, decimal, empty_rows=[row for row in empty if rows[0][0] < row < rows[-1][0]])


def _from_parquet(path: Path) -> Table:
    import pandas as pd

    try:
        frame = pd.read_parquet(path)
    except Exception:  # pyarrow has many error types
        raise InputError(f"{path} is truncated, damaged or not a Parquet file. Copy or create it again.") from None
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    if frame.empty:
        raise InputError(f"{path} has no rows of data.")
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Table(path, list(map(_text, frame.columns)), list(enumerate(cells, start=1)))


def _from_arrays(path: Path, label: str | None) -> Table:
    """One matrix of features, whose columns are named x0, x1, ..., or else one array for each column."""
    arrays = read_arrays(path)
    matrices = [name for name, array in arrays.items() if array.ndim > 1 and name != label]
    key = next(
        (name for name in ("X", "X_train" if label else "X_test") if name in matrices),
        matrices[0] if len(matrices) == 1 else None,
    )
    if key is not None:
        X = feature_matrix(arrays[key], f"{key} in {path}")
        columns: dict[str, Array] = {f"x{index}": column for index, column in enumerate(X.T)}
        if label is not None:
            name = next((name for name in (label, f"{label}_train") if name in arrays), None)
            if name is None:
                raise InputError(f"{path} has no array {label!r}. Give --label one of {', '.join(arrays)}.")
            y = label_vector(arrays[name], len(X), f"{name} in {path}")
            names = arrays.get("class_names", np.empty(0))
            columns[label] = names.ravel()[y] if y.dtype.kind == "i" and 0 <= y.min() <= y.max() < names.size else y
    elif not matrices and len({array.shape for array in arrays.values()}) == 1 and next(iter(arrays.values())).size > 1:
        columns = arrays
    else:
        raise InputError(
            f"{path} must hold a matrix named X, or one array of equal length for each column; "
            f"it has {', '.join(arrays)}."
        )
    cells = map(list, zip(*(column.tolist() for column in columns.values())))
    return Table(path, list(columns), list(enumerate(cells, start=1)), positional=key is not None)
