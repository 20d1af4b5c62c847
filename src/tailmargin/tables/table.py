"""A table's cells, column by column, wherever they came from."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.csv_text import unguarded
from tailmargin.exceptions import InputError
from tailmargin.spelling import quoted
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.frames import cells_of
from tailmargin.tables.kinds import matrix_columns


class CellError(InputError):
    """A cell does not hold what its column should."""


def text_of(cell: Any) -> str:
    """Return a cell as text without stray spaces. A missing value is "", and a whole number has no decimal point."""
    is_float = isinstance(cell, float | np.floating)
    if cell is None or cell is pd.NA or cell is pd.NaT or (is_float and cell != cell):
        return ""
    if is_float and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, np.ndarray):
        cell = cell.tolist()  # NumPy would leave out the middle of a long one
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    return unicodedata.normalize("NFC", str(cell)).strip()


def key_of(name: Any) -> str:
    """Return a column's name in the form in which names are compared, where case, spacing and a guard do not count."""
    return " ".join(unguarded(text_of(name)).casefold().split())


def distinct_texts(cells: Any) -> tuple[Array, list[str]]:
    """Return each cell's index (n,) into a list of the different cells as text, and that list."""
    try:
        codes, values = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # lists and dictionaries cannot be hashed
        codes, values = pd.factorize(np.array(list(map(text_of, cells)), dtype=object))
    return codes, list(map(text_of, values))


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of cells that have not yet been interpreted.

    Attributes
    ----------
    title : what messages call the table.
    columns : the columns' names. Those of a matrix are x0, x1 and so on.
    cells : a NumPy or pandas array for each column.
    row_numbers : (n,) the numbers by which a person would find the rows.
    matrix : the features as one array, if that is how they came.
    separator : that of the text file that the table came from, if any.
    is_workbook : whether it came from Excel.
    folder : that of its file, if it came from one.
    suggested : whether some of its rows are from a file that `tailmargin suggest` wrote.
    """

    title: str
    columns: list[str]
    cells: Sequence[Any]
    row_numbers: Array
    matrix: Array | None = None
    dialect: Dialect = field(default_factory=Dialect)
    separator: str | None = None
    is_workbook: bool = False
    folder: Path | None = None
    suggested: bool = False

    @classmethod
    def of(cls, X: Any, title: str = "X", first_row: int = 0, dialect: Dialect | None = None) -> "Table":
        """Return the table of a data frame or a matrix, with its rows numbered from `first_row`."""
        row_numbers = np.arange(len(X)) + first_row
        dialect = dialect or Dialect()
        if isinstance(X, pd.DataFrame):
            cells = [cells_of(X.iloc[:, index]) for index in range(X.shape[1])]
            return cls(title, list(map(text_of, X.columns)), cells, row_numbers, dialect=dialect)
        return cls(title, matrix_columns(X.shape[1]), list(X.T), row_numbers, X, dialect)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __getitem__(self, rows: Array | slice) -> "Table":
        """Return the table of these `rows`, which are a mask, positions or a slice."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        cells = [column[rows] for column in self.cells]
        return replace(self, cells=cells, row_numbers=self.row_numbers[rows], matrix=None)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @cached_property
    def _indices_by_key(self) -> dict[str, list[int]]:
        indices = defaultdict(list)
        for index, column in enumerate(self.columns):
            indices[key_of(column)].append(index)
        return dict(indices)

    @property
    def given_kinds(self) -> dict[int, str]:
        """The kinds that the user gave to columns that it has, by their index."""
        kinds = self.dialect.kinds
        return {self.find(name): kind for name, kind in kinds.items() if self.has(name)}

    def has(self, name: str) -> bool:
        return key_of(name) in self._indices_by_key

    def has_a_column_like(self, name: str) -> bool:
        """Return whether this name is so near to a column's that it may be a slip of the pen."""
        return bool(difflib.get_close_matches(key_of(name), self._indices_by_key, cutoff=0.8))

    def find(self, name: str, fix: str = "") -> int:
        """Return the index of the column of this name, or else of one whose name differs only in case and spacing.

        `fix` is the advice to give if there is none.
        """
        similar = self._indices_by_key.get(key_of(name), [])
        matches = [index for index in similar if self.columns[index] == text_of(name)] or similar
        if len(matches) > 1:
            raise InputError(f"{self.title} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            near = difflib.get_close_matches(name, self.columns, 3) or self.columns[:12]
            spelling = self.dialect.spelling
            if self.separator and spelling.has("separator") and any(name in column for column in self.columns):
                fix += f" If the cells are not separated by {self.separator!r}, pass {spelling.name('separator')}."
            cause = f"{self.title} has no column {name!r}. {fix.strip()}".rstrip()
            raise InputError(f"{cause} Its columns include {quoted(near, 12)}.")
        return matches[0]

    def name_of(self, name: str) -> str:
        """Return the table's own spelling of a column's name."""
        return self.columns[self.find(name)]

    def select(self, names: Sequence[str], fix: str = "") -> "Table":
        """Return the table of just these columns, in this order. `fix` is the advice to give if one is missing."""
        return replace(self.select_at([self.find(name, fix) for name in names]), columns=list(names))

    def select_at(self, indices: Sequence[int]) -> "Table":
        """Return the table of the columns at these indices."""
        columns = [self.columns[index] for index in indices]
        return replace(self, columns=columns, cells=[self.cells[index] for index in indices], matrix=None)

    def texts(self, name: str) -> Array:
        """Return the cells (n,) of a column as text."""
        codes, texts = distinct_texts(self.cells[self.find(name)])
        return np.array(texts, dtype=object)[codes]

    def cell_error(self, row: int, column: int, complaint: str) -> CellError:
        """Return an error that names a cell and its content, followed by the `complaint`."""
        number, _, file = str(self.row_numbers[row]).partition(" of ")  # as joined tables number a later file's rows
        place = f"{file or self.title}, row {number}, column {self.columns[column]!r}"
        return CellError(f"{place}: {quoted([text_of(self.cells[column][row])])} {complaint}")


def joined_cells(pieces: Sequence[Any]) -> Any:
    """Return the pieces of a column as one, with no new guess at the type of their cells.

    If the first is typed as categories, so is that, though they be numbers.
    """
    series = [pd.Series(each, dtype=object if pd.api.types.is_object_dtype(each.dtype) else None) for each in pieces]
    cells = pd.concat(series, ignore_index=True).array
    if pieces[0].dtype != "category":
        return cells
    codes, texts = distinct_texts(cells)
    return pd.Categorical(np.array(texts, dtype=object)[codes])
