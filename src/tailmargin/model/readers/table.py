"""The reader of a model that was trained on a table."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

from scipy import sparse

from tailmargin.checks import Array, fits_in_memory
from tailmargin.examples.origin import FileChoices
from tailmargin.exceptions import Notes
from tailmargin.geometry.scaling import Scaling, candidate_scalings, varying_columns
from tailmargin.linalg import blocks
from tailmargin.model.readers.accept import as_rows
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import UNNAMED_COLUMNS_FIX, check_width
from tailmargin.tables.categories import FEWEST_FEATURED
from tailmargin.tables.column import Column
from tailmargin.tables.columns import Columns
from tailmargin.tables.dates import POSIX_LAST_YEAR
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.kinds import LEFT_OUT_KINDS, USED_KINDS, matrix_columns
from tailmargin.tables.rare_cells import with_exceptions_rounded
from tailmargin.tables.table import Table

_BLOCK_VALUES = 20_000_000  # A column of categories gives up to a thousand for each cell.
_COPIES_IN_A_FIT = 2  # the features, and those scaled


@dataclass(frozen=True, eq=False)
class TableReader(Reader):
    """Encodes numbers, dates and categories as its `columns` say.

    Columns are matched by name, and others are ignored. Where the training data or the new data has no names, they
    are matched by position.
    """

    kind = "table"

    columns: Columns
    choices: FileChoices = field(default_factory=FileChoices)

    @classmethod
    def learn(
        cls,
        table: Table,
        labels: Array | None = None,
        *,
        keep_row_numbers: bool = False,
        may_have_none: bool = False,
        released: bool = False,
    ) -> Self:
        """Return the reader of tables like this training `table`. The other arguments are those of `Columns.of`."""
        return cls(Columns.of(table, labels, keep_row_numbers, may_have_none, released), table.dialect.file_choices)

    def training_features(self, table: Table) -> Array:
        """Return the features (n, d) of the table that it was learnt on, which give away no cell that it left out."""
        size = _COPIES_IN_A_FIT * 8 * len(table) * self.feature_count
        fix = "Use fewer rows, or leave out the columns that have the most categories."
        fits_in_memory(f"A fit on {len(table):,} rows of {self.feature_count:,} features", size, fix)
        features = self.columns.encode(table, Notes())
        return features if self.columns.has_rare_categories else with_exceptions_rounded(self.columns, features)

    def plain_scaling(self, features: Array, scale: bool | str) -> Scaling:
        """Return the scaling of training `features` (n, d) that needs no labels. It does not use the time of a date."""
        unused = self.columns.calendar | ~varying_columns(features)
        return candidate_scalings(features, scale, self.columns.indicators, self.columns.bounds(features), unused)[0]

    @property
    def needed_columns(self) -> list[str]:
        return [column.name for column in self.columns.used]

    def column_names(self) -> list[str | None]:
        return [column.name for column in self.columns.used for _ in column.indicators]

    @property
    def table_columns(self) -> Columns:
        return self.columns

    def with_table_columns(self, columns: Columns) -> Self:
        return replace(self, columns=columns)

    @property
    def has_indicators(self) -> bool:
        return bool(self.columns.indicators.any())

    @property
    def file_choices(self) -> FileChoices:
        return self.choices

    @property
    def feature_count(self) -> int:
        return len(self.columns.indicators)

    @property
    def training_columns(self) -> list[str]:
        return [column.name for column in self.columns.all]

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Any]:
        rows = as_rows(inputs)
        if sparse.issparse(rows) and self.columns.plain:
            check_width("X", rows.shape[1], len(self.columns.all))
            yield rows
            return
        if isinstance(rows, Table):
            table = self._aligned(rows, from_python=False)
        else:
            table = Table.of(rows.toarray() if sparse.issparse(rows) else rows, dialect=dialect)
            table = self._aligned(table, from_python=True)
        rows_of_a_block = max(1, _BLOCK_VALUES // self.feature_count)
        if len(table) <= rows_of_a_block or (self.columns.plain and table.matrix is not None):
            yield self.columns.encode(table, notes)
            return
        for block in blocks(len(table), rows_of_a_block):
            yield self.columns.encode(table[block], notes)

    def _aligned(self, table: Table, from_python: bool) -> Table:
        """Return the table with all the training columns, or just the used ones, in their order."""
        names = self.training_columns
        if table.columns == names:
            return table
        trained_without_names = names == matrix_columns(len(names))
        if table.matrix is not None:
            width = table.matrix.shape[1]
            check_width(table.title, width, len(names))
            if not trained_without_names:
                shown = ", ".join(names[:8]) + (", ..." if width > 8 else "")
                warnings.warn(f"{table.title} has no column names, so its columns are taken as {shown}.", stacklevel=2)
            return replace(table, columns=names, cells=table.cells[:width])
        if trained_without_names and from_python and not set(names) <= set(table.columns):
            check_width(table.title, len(table.columns), len(names))
            return table
        return table.select(self.needed_columns, UNNAMED_COLUMNS_FIX if trained_without_names else "")

    def to_fields(self) -> dict[str, Any]:
        columns = self.columns
        return {
            "columns": [_column_fields(column) for column in columns.all],
            "decimal": columns.decimal,
            "decimal_given": columns.decimal_given,
            "separator": columns.separator,
            "released": columns.released,
            "has_rare_categories": columns.has_rare_categories,
            "encoding": self.choices.encoding,
            "sheet": self.choices.sheet,
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        columns = Columns(
            [column_from_fields(each) for each in fields["columns"]],
            decimal=fields["decimal"],
            decimal_given=fields["decimal_given"],
            separator=fields["separator"],
            released=fields.get("released", True),
            has_rare_categories=fields.get("has_rare_categories", True),
        )
        return cls(columns, FileChoices(fields["encoding"], fields["sheet"]))


def _column_fields(column: Column) -> dict[str, Any]:
    return {
        "name": column.name,
        "kind": column.kind,
        "medians": column.medians,
        "flagged": column.flagged,
        "categories": column.categories,
        "date_order": column.date_order,
        "featured": column.featured,
        "counts_days": column.counts_days,
        "zoned": column.zoned,
        "last_year": column.last_year,
        "largest_share": column.largest_share,
        "rare_share": column.rare_share,
        "serial": column.serial,
    }


def column_from_fields(fields: dict[str, Any]) -> Column:
    if fields["kind"] not in (*USED_KINDS, *LEFT_OUT_KINDS):
        raise ValueError(f"a column is of the unknown kind {fields['kind']}")
    return Column(
        name=fields["name"],
        kind=fields["kind"],
        medians=fields["medians"],
        flagged=fields["flagged"],
        categories=fields["categories"],
        date_order=fields["date_order"],
        featured=fields.get("featured", FEWEST_FEATURED),
        counts_days=fields.get("counts_days", False),
        zoned=fields.get("zoned"),
        last_year=fields.get("last_year", POSIX_LAST_YEAR),
        largest_share=fields.get("largest_share"),
        rare_share=fields.get("rare_share", 0.0),
        serial=fields.get("serial", False),
    )
