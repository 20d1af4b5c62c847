"""A table's cells, column by column, wherever they came from."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.exceptions import InputError


def text_of(cell: Any) -> str:
    if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, float | np.floating) and cell != cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    return unicodedata.normalize("NFC", str(cell)).strip()


def key_of(name: Any) -> str:
    return " ".join(text_of(name).casefold().split())


def distinct_texts(cells: Any) -> tuple[Array, list[str]]:
    """Each cell's place in a list of the different cells as text. An empty one is ""."""
    try:
        codes, values = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # lists and dictionaries
        codes, values = pd.factorize(np.array(list(map(text_of, cells)), dtype=object))
    return codes, list(map(text_of, values))


@dataclass(frozen=True)
class Dialect:
    """What a file cannot always say of itself. `dates` is dmy or mdy, and `prose` is whether a column holds texts."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    dates: str | None = None
    prose: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` holds an array or a pandas array for each of `columns`, and `rows` the rows' numbers for messages.

    The columns of a `matrix` have no names of their own.
    """

    title: str
    columns: list[str]
    cells: Sequence[Any]
    rows: Array
    matrix: Array | None = None
    dialect: Dialect = Dialect()
    separator: str | None = None

    @classmethod
    def of(cls, X: Any, title: str = "X", first_row: int = 0) -> "Table":
        """From a data frame or a matrix."""
        rows = np.arange(len(X)) + first_row
        if isinstance(X, pd.DataFrame):
            return cls(title, list(map(text_of, X.columns)), [X.iloc[:, j].array for j in range(X.shape[1])], rows)
        return cls(title, [f"x{index}" for index in range(X.shape[1])], list(X.T), rows, X)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for index, column in enumerate(self.columns):
            places[key_of(column)].append(index)
        return dict(places)

    def find(self, name: str) -> int:
        """A column by name, or failing that by a name that differs only in case and spacing."""
        similar = self._places.get(key_of(name), [])
        matches = [index for index in similar if self.columns[index] == text_of(name)] or similar
        if len(matches) > 1:
            raise InputError(f"{self.title} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            near = difflib.get_close_matches(name, self.columns, 3) or self.columns[:12]
            raise InputError(f"{self.title} has no column {name!r}. Its columns include {', '.join(map(repr, near))}.")
        return matches[0]

    def select(self, names: Sequence[str]) -> "Table":
        return replace(self, columns=list(names), cells=[self.cells[self.find(name)] for name in names], matrix=None)

    def take(self, kept: Array) -> "Table":
        if kept.all():
            return self
        return replace(self, cells=[cells[kept] for cells in self.cells], rows=self.rows[kept], matrix=None)

    def texts(self, name: str) -> Array:
        codes, texts = distinct_texts(self.cells[self.find(name)])
        return np.array(texts, dtype=object)[codes]

    def problem(self, row: int, column: int, what: str) -> InputError:
        found = text_of(self.cells[column][row])
        return InputError(f"{self.title}, row {self.rows[row]}, column {self.columns[column]!r}: {found!r} {what}")


def comparable_rows(X: Any) -> Any:
    """Numbers that are equal where the rows of anything that scikit-learn takes are."""
    if sparse.issparse(X):
        return sparse.csr_array(X, dtype=float)
    frame = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X).reshape(len(np.asarray(X)), -1))
    numbers = frame.select_dtypes("number")
    others = [distinct_texts(column.array)[0] for _, column in frame.select_dtypes(exclude="number").items()]
    return np.column_stack([np.nan_to_num(numbers.to_numpy(dtype=float, na_value=np.nan), posinf=0, neginf=0), *others])
