"""The features of a table's columns, less those that recode the label or that few rows share."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tailmargin.auto.fit_features import FitFeatures
from tailmargin.auto.options import FitOptions
from tailmargin.auto.relevance import Relevance
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.flaws.leaks import Leaks, leaks_in_table
from tailmargin.model.readers.base import Reader
from tailmargin.tables.dialect import RULES
from tailmargin.tables.kinds import RECODES_LABEL

if TYPE_CHECKING:
    from tailmargin.model.readers.table import TableReader
    from tailmargin.tables.columns import Columns
    from tailmargin.tables.table import Table


def table_features(
    table: "Table", examples: Examples, options: FitOptions, may_have_none: bool = False
) -> FitFeatures | None:
    """Return the features of the `examples`' table. One with none is refused, unless it `may_have_none`."""
    from tailmargin.model.readers.table import TableReader  # it brings pandas, which is slow to import

    labels = examples.labels
    keep_row_numbers = not (options.searches or may_have_none)
    reader = TableReader.learn(table, labels, keep_row_numbers=keep_row_numbers, may_have_none=may_have_none)
    if not options.keep_examples:
        reader = reader.with_table_columns(_without_rare_cells(reader.columns, table, examples, may_have_none))
    return features_of_table(reader, table, examples, may_have_none) if reader.feature_count else None


def features_of_table(
    reader: "TableReader", table: "Table", examples: Examples, may_have_none: bool = False
) -> FitFeatures | None:
    """Return the features that the `reader` gives the `examples`' `table`, less any column that recodes the label.

    The last column is kept even so, unless the table `may_have_none`.
    """
    labels = examples.labels
    values = reader.training_features(table)
    columns = reader.columns
    leaks = leaks_in_table(columns, values, examples.classes, labels)
    if table.dialect.rules < RULES or columns.released:
        return FitFeatures(reader, values, columns.indicators, Leaks(leaks.columns), columns.first_dates(values))

    recodings = [name for name in leaks.recodings if table.find(name) not in table.given_kinds]
    leaks = replace(leaks, recodings=tuple(recodings) if len(recodings) < len(columns.used) or may_have_none else ())
    if leaks.recodings:
        values = values[:, ~np.isin(np.array(reader.column_names()), leaks.recodings)]
        columns = columns.leaving_out(leaks.recodings, RECODES_LABEL)
        reader = reader.with_table_columns(columns)
    if not columns.used:
        leaks.warn(table.dialect.spelling)
        return None

    bounds = columns.bounds(values, labels)
    if bounds is not None:
        _warn_of_wild_cells(bounds.far_beyond(values), reader, table)
    relevance = Relevance.of(columns, values, labels, columns.embedded(values))
    times = columns.first_dates(values)
    return FitFeatures(reader, values, columns.indicators, leaks, times, bounds=bounds, relevance=relevance)


def _warn_of_wild_cells(is_wild: Array, reader: Reader, table: "Table") -> None:
    """Name the first of the cells whose features are in the mask `is_wild` (N, d), and count the others."""
    rows, features = np.nonzero(is_wild)
    if len(rows):
        name = reader.column_names()[features[0]]
        cell = table.cell_error(int(rows[0]), table.find(str(name)), "lies far from the column's other values")
        others = f" So do {len(rows) - 1:,} more cells." if len(rows) > 1 else ""
        warnings.warn(f"{cell}, and counts no more than an extreme one.{others}", stacklevel=2)


def _without_rare_cells(columns: "Columns", table: "Table", examples: Examples, may_have_none: bool) -> "Columns":
    """Return the `columns` of the examples' table without what few rows share, and say what that costs."""
    from tailmargin.tables import rare_cells
    from tailmargin.tables.table import Table

    spelling = table.dialect.spelling
    wider = [each for each in (examples.whole_table, examples.pool) if isinstance(each, Table)]
    shared = rare_cells.without_rare_cells(columns, table, examples.groups, wider)
    if not shared.used and not may_have_none:
        raise InputError(
            f"{table.title} has only cells that few rows share, which a model leaves out. Add rows."
            + rare_cells.keeping_advice(spelling)
        )
    rare_cells.warn_of_rare_cells(columns, shared, spelling)
    return shared
