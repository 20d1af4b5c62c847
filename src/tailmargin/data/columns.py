"""How a whole table becomes features, with every choice that was made in reading the training table."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.cells import Cells
from tailmargin.data.column import BOOLEAN, DATE, FREE_TEXT, IDENTIFIER, LEFT_OUT_KINDS, NUMBER, USED_KINDS, Column
from tailmargin.data.column_kinds import detect_column, is_monotonic, is_row_number
from tailmargin.data.decimal_mark import detect_mark, mark_as_in_training
from tailmargin.data.notes import Notes
from tailmargin.data.table import Table
from tailmargin.exceptions import InputError
from tailmargin.spelling import Spelling

_FEWEST_ROWS_FOR_IDENTIFIERS = 20


@dataclass(frozen=True, eq=False)
class Columns:
    """`all` has one entry for each column of the training table, in its order.

    Attributes
    ----------
    decimal : the training table's decimal mark, or None if none of its numbers had one.
    decimal_given : whether the user named that mark. If not, it says nothing of a file with another `separator`.
    binding_dates : whether a new table's dates keep the training order even where its other rows prove another.
    """

    all: list[Column]
    decimal: str | None = None
    decimal_given: bool = False
    separator: str | None = None
    binding_dates: bool = False

    @classmethod
    def of(cls, table: Table, labels: Array, keep_row_numbers: bool = False) -> "Columns":
        """Return the columns of a training table with these `labels` (n,), and warn of those that are left out.

        With `keep_row_numbers`, a column that looks like a row number is pointed out but used.
        """
        mark = detect_mark(table)
        sorted_by_class = np.count_nonzero(np.diff(labels)) < min(len(labels) / 10, 3 * (labels.max() + 1))
        may_have_identifiers = len(table.columns) > 1 and len(table) >= _FEWEST_ROWS_FOR_IDENTIFIERS
        found = []
        for index, name in enumerate(table.columns):
            cells = Cells(table, index, mark or ".")
            column = detect_column(cells, name)
            if column.kind == NUMBER and may_have_identifiers:
                numbers_the_rows = is_row_number(cells.numbers, name)
                if numbers_the_rows and not keep_row_numbers:
                    column = Column(name, IDENTIFIER)
                elif numbers_the_rows or (sorted_by_class and is_monotonic(cells.numbers)):
                    warnings.warn(
                        f"Column {name!r} follows the order of the rows. If it is an identifier or a time stamp, leave "
                        "it out: it would make the estimated errors too low.",
                        stacklevel=2,
                    )
            found.append(column)

        columns = cls(found, mark, table.dialect.decimal is not None, table.separator, binding_dates=True)
        left_out = columns._describe_left_out(table.dialect.spelling)
        if not columns.used:
            raise InputError(f"{table.title} has no column of features. {left_out}")
        if left_out:
            warnings.warn(left_out, stacklevel=2)
        return columns

    @cached_property
    def used(self) -> list[Column]:
        """The columns that give features."""
        return [column for column in self.all if column.kind in USED_KINDS]

    @cached_property
    def plain(self) -> bool:
        """Whether the features are the columns as they stand."""
        return all(column.kind in (NUMBER, BOOLEAN) and not column.flagged for column in self.all)

    @property
    def indicators(self) -> Array:
        """A mask (d,) of the features that are 0 or 1 by construction."""
        return np.array([each for column in self.used for each in column.indicators])

    @property
    def feature_starts(self) -> Array:
        """The index of each used column's first feature."""
        return np.cumsum([0, *(len(column.indicators) for column in self.used[:-1])])

    def first_dates(self, features: Array) -> Array | None:
        """Return the days (n,) of the first column of dates in these `features` (n, d), with NaN in its gaps."""
        for start, column in zip(self.feature_starts, self.used):
            if column.kind == DATE:
                is_gap = column.flagged and features[:, start + len(column.indicators) - 1] > 0
                return np.where(is_gap, np.nan, features[:, start])
        return None

    def names(self, *kinds: str) -> list[str]:
        """Return the names of the columns of these kinds."""
        return [column.name for column in self.all if column.kind in kinds]

    def encode(self, table: Table, notes: Notes) -> Array:
        """Return the features (n, d) of a table that has all the columns or just the used ones, in their order.

        What training did not have, such as a new category, is counted in `notes`.
        """
        matrix = table.matrix
        if self.plain and matrix is not None and matrix.dtype.kind in "biuf" and np.isfinite(matrix).all():
            return matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(float)
        given = self.all if len(table.columns) == len(self.all) else self.used
        mark = self._mark_of(table, given)
        parts = [
            column.encode(Cells(table, index, mark), notes, self.binding_dates)
            for index, column in enumerate(given)
            if column.kind in USED_KINDS
        ]
        return np.hstack(parts)

    def _mark_of(self, table: Table, given: list[Column]) -> str:
        """Return the decimal mark to read a table with, whose columns are those `given`."""
        # Spreadsheets change the separator and the mark together, so such a file comes from another locale.
        other_locale = table.separator not in (None, self.separator) and not self.decimal_given
        if self.decimal is None or other_locale:
            return detect_mark(table) or "."
        numeric = [index for index, column in enumerate(given) if column.kind == NUMBER]
        return mark_as_in_training(table.select_at(numeric), self.decimal)

    def _describe_left_out(self, spelling: Spelling) -> str:
        """Return a sentence that names the columns that are left out, or "" if there are none."""
        parts = [f"{', '.join(map(repr, self.names(kind)))} ({kind})" for kind in LEFT_OUT_KINDS if self.names(kind)]
        if not parts:
            return ""
        sentence = f"Left out {'; '.join(parts)}."
        if not self.names(FREE_TEXT):
            return sentence
        if spelling.has("text"):
            return f"{sentence} To learn from a text, name its column with {spelling.name('text')}."
        return f"{sentence} To learn from a text, fit on its embeddings."
