"""How a whole table becomes features, with every choice that was made in reading the training table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.exceptions import InputError, Notes
from tailmargin.geometry.bounds import Bounds
from tailmargin.geometry.scaling import in_one_unit
from tailmargin.spelling import Spelling, quoted
from tailmargin.tables.categories import most_featured, telling_first
from tailmargin.tables.cells import Cells
from tailmargin.tables.column import Column
from tailmargin.tables.column_kinds import (
    detect_kind,
    is_monotonic,
    is_named_as_id,
    is_row_number,
    learn_column,
    measured_columns,
)
from tailmargin.tables.decimal_mark import detect_mark, mark_as_in_training, mark_of_new_table
from tailmargin.tables.dialect import RULES
from tailmargin.tables.kinds import (
    BOOLEAN,
    CATEGORY,
    DATE,
    EMBEDDING,
    EMPTY,
    FREE_TEXT,
    IDENTIFIER,
    IMAGE_PATHS,
    NUMBER,
    USED_KINDS,
)
from tailmargin.tables.table import CellError, Table

_FEWEST_ROWS_FOR_IDENTIFIERS = 20  # unless the name leaves no doubt


@dataclass(frozen=True, eq=False)
class Columns:
    """`all` has one entry for each column of the training table, in its order.

    Attributes
    ----------
    decimal : the training table's decimal mark, or None if none of its numbers had one.
    decimal_given : whether the user named that mark. If not, it says nothing of a file with another `separator`.
    released : whether to read new tables as formats 1 to 3 did. There 15% is 15, a category has one spelling, and a
        table's own rows may decide its order of dates and its decimal mark.
    has_rare_categories : whether it may name categories that fewer than five rows share.
    """

    all: list[Column]
    decimal: str | None = None
    decimal_given: bool = False
    separator: str | None = None
    released: bool = True  # which is what a released pickle, lacking the field, must get
    has_rare_categories: bool = True

    @classmethod
    def of(
        cls,
        table: Table,
        labels: Array | None = None,
        keep_row_numbers: bool = False,
        may_have_none: bool = False,
        released: bool = False,
    ) -> "Columns":
        """Return the columns of a training table with any `labels` (n,), and warn of those that are left out.

        A kind that the table's dialect gives a column stands. With `keep_row_numbers`, a column that looks like a row
        number is pointed out but used. A table with no features is refused, unless it `may_have_none`, as beside
        texts.
        """
        labels = np.zeros(len(table), dtype=int) if labels is None else labels
        given = table.given_kinds
        may_be_numbers = [index for index in range(len(table.columns)) if given.get(index, NUMBER) == NUMBER]
        mark = detect_mark(table.select_at(may_be_numbers))
        has_other_inputs = may_have_none or len(table.columns) > 1
        may_have_identifiers = has_other_inputs and len(table) >= _FEWEST_ROWS_FOR_IDENTIFIERS
        sorted_by_class = _is_sorted_by_class(labels)
        measured = {} if table.matrix is None else measured_columns(table.matrix, table.columns)
        found = []
        for index, name in enumerate(table.columns):
            if index in measured and index not in given:
                found.append(measured[index])
                continue
            cells = Cells(table, index, mark or ".", released)
            if index in given:
                found.append(learn_column(cells, name, given[index]))
                continue
            column = _detected_column(cells, name, table.dialect.spelling)
            is_named_id = has_other_inputs and cells.has_todays_rules and is_named_as_id(name)
            if column.kind == NUMBER and (may_have_identifiers or is_named_id):
                column = _unless_row_number(column, cells.numbers, sorted_by_class, keep_row_numbers)
            found.append(column)

        if not released:
            found = _with_fewer_featured(found, table, labels)
        columns = cls(found, mark, table.dialect.decimal is not None, table.separator, released)
        left_out = columns._describe_left_out(table.dialect.spelling)
        if not columns.used and not may_have_none:
            raise InputError(f"{table.title} has no column of features. {left_out}".rstrip())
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

    @cached_property
    def indicators(self) -> Array:
        """A mask (d,) of the features that are 0 or 1 by construction."""
        return np.array([each for column in self.used for each in column.indicators])

    @cached_property
    def kinds(self) -> Array:
        """The kind (d,) of each feature's column."""
        return np.array([column.kind for column in self.used for _ in column.indicators])

    @cached_property
    def calendar(self) -> Array:
        """A mask (d,) of each date's first two features, the time and the month, in which later rows are new."""
        return np.array([each.kind == DATE and at < 2 for each in self.used for at in range(len(each.indicators))])

    def embedded(self, features: Array) -> Array:
        """Return a mask (d,) of the `features` (n, d) that are in an embedding's column, or are many in one unit."""
        is_number = (self.kinds == NUMBER) & ~self.indicators
        is_wide = in_one_unit(features if is_number.all() else features[:, is_number])
        return ((self.kinds == EMBEDDING) & ~self.indicators) | (is_number & is_wide)

    def bounds(self, features: Array, labels: Array | None = None) -> Bounds | None:
        """Return the bounds of the training `features` (n, d) with any `labels` (n,), unless all are `embedded`."""
        is_free = self.indicators | self.embedded(features)
        if is_free.all():
            return None
        bounds = Bounds.of(features, np.zeros(len(features), dtype=int) if labels is None else labels, is_free)
        return replace(bounds, passable=bounds.passable | (self.kinds == DATE))

    @property
    def feature_starts(self) -> Array:
        """The index of each used column's first feature."""
        return np.cumsum([0, *(len(column.indicators) for column in self.used[:-1])])

    def with_used(self, columns: list[Column]) -> "Columns":
        """Return these `columns` in the places of those that are `used`."""
        remaining = iter(columns)
        return replace(self, all=[next(remaining) if column.kind in USED_KINDS else column for column in self.all])

    def leaving_out(self, names: Sequence[str], kind: str) -> "Columns":
        """Return the columns with those of these `names` as of a `kind` that gives no features."""
        return self.with_used([Column(each.name, kind) if each.name in names else each for each in self.used])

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
        mark = self.mark_of(table, given)
        used = [(index, column) for index, column in enumerate(given) if column.kind in USED_KINDS]
        features = np.empty((len(table), len(self.indicators)))
        for start, (index, column) in zip(self.feature_starts, used):
            values = column.encode(Cells(table, index, mark, self.released), notes)
            features[:, start : start + values.shape[1]] = values
        return features

    def mark_of(self, table: Table, given: list[Column]) -> str:
        """Return the decimal mark to read a table with, whose columns are those `given`."""
        # Spreadsheets change the separator and the mark together, so such a file comes from another locale.
        other_locale = table.separator not in (None, self.separator) and not self.decimal_given
        numbers = table.select_at([index for index, column in enumerate(given) if column.kind == NUMBER])
        if self.decimal is not None and not other_locale:
            return mark_as_in_training(numbers, self.decimal)
        if self.released:
            return detect_mark(table) or "."
        return mark_of_new_table(numbers, self.decimal)

    def _describe_left_out(self, spelling: Spelling) -> str:
        """Return sentences on the columns that were found to be of no use and on how to use them, or ""."""
        kinds = [kind for kind in (IDENTIFIER, FREE_TEXT, IMAGE_PATHS, EMPTY) if self.names(kind)]
        if not kinds:
            return ""
        parts = [f"{', '.join(map(repr, self.names(kind)))} ({kind})" for kind in kinds]
        sentences = [f"Left out {'; '.join(parts)}."]
        if FREE_TEXT in kinds and spelling.has("text"):
            sentences.append(f"To learn from a text, name its column with {spelling.name('text')}.")
        elif FREE_TEXT in kinds:
            sentences.append("To learn from a text, fit on its embeddings.")
        if IMAGE_PATHS in kinds and spelling.has("image"):
            sentences.append(f"To learn from the images, name their column with {spelling.name('image')}.")
        if IDENTIFIER in kinds and spelling.has("kinds"):
            sentences.append(f"{spelling.name('kinds')} sets a column's kind.")
        return " ".join(sentences)


def _detected_column(cells: Cells, name: str, spelling: Spelling) -> Column:
    """Return the column of the kind that the cells show. If a cell is not of that kind, say how to set another."""
    kind = detect_kind(cells, name)
    try:
        return learn_column(cells, name, kind)
    except CellError as error:
        if not spelling.has("kinds"):
            raise
        raise CellError(f"{error} If the column holds categories, pass {spelling.kind(name, CATEGORY)}.") from None


def _with_fewer_featured(columns: list[Column], table: Table, labels: Array) -> list[Column]:
    """Return a table's `columns` with features for only as many categories as its size allows, and warn of the rest."""
    counts = [len(column.categories) for column in columns if column.kind == CATEGORY]
    most = most_featured(len(table), counts if table.dialect.rules == RULES else [max(counts, default=0)])
    limited = list(columns)
    for index, column in enumerate(columns):
        if len(column.categories) > most:
            categories = telling_first(Cells(table, index), column.categories, labels)
            limited[index] = replace(column, categories=categories, featured=most)
    if names := [column.name for column in columns if len(column.categories) > most]:
        warnings.warn(
            f"Column {quoted(names)} has up to {max(counts):,} categories. The {most:,} that are commonest or clearly "
            "belong to a class are used, and the others count as none of them.",
            stacklevel=3,
        )
    return limited


def _is_sorted_by_class(labels: Array) -> bool:
    """Return whether the `labels` (n,) come in a few long runs."""
    return bool(np.count_nonzero(np.diff(labels)) < min(len(labels) / 10, 3 * (labels.max(initial=0) + 1)))


def _unless_row_number(column: Column, values: Array, sorted_by_class: bool, keep_row_numbers: bool) -> Column:
    """Return a column of numbers as an identifier if its `values` (n,) only number the rows. Warn if that is unsure."""
    numbers_the_rows = is_row_number(values, column.name)
    if numbers_the_rows and not keep_row_numbers:
        return Column(column.name, IDENTIFIER)
    if numbers_the_rows or (sorted_by_class and is_monotonic(values)):
        warnings.warn(
            f"Column {column.name!r} follows the order of the rows. If it is an identifier or a time stamp, leave it "
            "out: it would make the estimated errors too low.",
            stacklevel=3,
        )
    return column
