"""Several tables as one, though each may write its numbers, dates and paths in its own way."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.data.categories import category_indices, distinct_categories
from tailmargin.data.cells import Cells
from tailmargin.data.column import Column
from tailmargin.data.columns import Columns
from tailmargin.data.encoded_columns import image_columns, images_in
from tailmargin.data.kinds import CATEGORY, DATE, NUMBER
from tailmargin.data.table import Table
from tailmargin.data.tables import joined_cells


def joined_tables(tables: Sequence[Table], features: Sequence[str], needed: Sequence[str]) -> Table:
    """Return the rows of all the `tables` under the columns of the first, and in its spelling of the `features`.

    A later table must have the `needed` columns and the features that are of use. Other columns that it lacks are
    empty. Its rows are known by their number and their file, as in "3 of next.csv".
    """
    first, *others = tables
    if not others:
        return first
    columns = useful_columns(first.select(features))
    pieces = [first.cells, *(_cells_as_in(first, columns, other, needed) for other in others)]
    places = [first.row_numbers.astype(str)]
    places += [np.strings.add(other.row_numbers.astype(str), f" of {other.title}") for other in others]
    cells = [joined_cells(column) for column in zip(*pieces)]
    return replace(first, cells=cells, row_numbers=np.concatenate(places), matrix=None)


def useful_columns(features: Table) -> Columns:
    """Return the columns of a table as a fit would find them, of which none need be of use, and with no warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit reads the same columns, and says what it makes of them
        return Columns.of(features, np.zeros(len(features), dtype=int), beside_encoded=True)


def _cells_as_in(first: Table, columns: Columns, other: Table, needed: Sequence[str]) -> list[Any]:
    """Return the `other` table's cells for each column of the `first`, whose features are these `columns`."""
    fix = f"Give it the columns of {first.title}."
    other.select(needed, fix)
    used = other.select([column.name for column in columns.used], fix)
    mark = columns.mark_of(used, columns.used)
    respelt = {
        column.name: _respelt(Cells(used, index, mark), column, Cells(first, first.find(column.name)), columns.decimal)
        for index, column in enumerate(columns.used)
    }
    for name in filter(other.has, image_columns(first)):  # each table's paths start beside its own file
        respelt[name] = np.array(
            [path and os.path.abspath(path) for path in images_in(other, name).items], dtype=object
        )

    def cells_of(name: str) -> Any:
        if name in respelt:
            return respelt[name]
        return other.cells[other.find(name)] if name and other.has(name) else np.full(len(other), "", dtype=object)

    return list(map(cells_of, first.columns))


def _respelt(cells: Cells, column: Column, first: Cells, decimal: str | None) -> Any:
    """Return the `cells` so that they mean the same among the `first` table's, whose mark is `decimal`."""
    codes, texts = cells.distinct
    if column.kind == NUMBER:
        if first.raw.dtype.kind in "iuf":
            return cells.checked_numbers()
        are_read = np.isfinite(cells.numbers)
        written = np.strings.replace(cells.numbers.astype(str), ".", decimal or ".")
        return pd.array(np.where(are_read, written, np.array(texts)[codes]), dtype="string[pyarrow]")
    if column.kind == DATE:
        dates = cells.dates(cells.new_date_order(column.date_order), column.last_year)
        return np.array(dates.strftime("%Y-%m-%dT%H:%M:%SZ" if column.zoned else "%Y-%m-%d %H:%M:%S"), dtype=object)
    if column.kind == CATEGORY:  # a spreadsheet turns the code 01234 into 1234
        spelling_of = dict(zip(distinct_categories(first), first.distinct[1]))
        spellings = np.array([spelling_of[category] for category in column.categories], dtype=object)
        indices = category_indices(cells, column.categories)
        return np.where(indices < 0, np.array(texts, dtype=object)[codes], spellings[indices])
    return cells.raw
