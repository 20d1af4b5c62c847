"""Several tables of one dataset, each of which may have its own columns and write its cells in its own way."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.spelling import quoted
from tailmargin.tables.categories import category_indices, distinct_categories
from tailmargin.tables.cells import Cells
from tailmargin.tables.column import Column
from tailmargin.tables.columns import Columns
from tailmargin.tables.corrections import with_latest_labels
from tailmargin.tables.encoded_columns import image_columns, images_in
from tailmargin.tables.kinds import BOOLEAN, CATEGORY, DATE, IDENTIFIER, IGNORED, NUMBER
from tailmargin.tables.roles import Roles
from tailmargin.tables.table import Table, joined_cells


def joined_tables(tables: Sequence[Table], roles: Roles) -> Table:
    """Return the rows of all the `tables` under the columns of the first, and in its spelling of the features.

    A later table must have the features that are of use. Other columns that it lacks are empty. Its rows are known by
    their number and their file, as in "3 of next.csv". A row that several label has the last one's label.
    """
    first, *others = tables
    if not others:
        return first
    needed = () if roles.encoded is None else roles.encoded.names
    uses_others = roles.encoded is None or roles.encoded.with_others
    encoded = set(map(first.name_of, needed))
    others_used = [name for name in roles.candidates(first).columns if uses_others and name not in encoded]
    columns = useful_columns(first.select(others_used))
    pieces = [first.cells, *(_cells_as_in(first, columns, other, needed) for other in others)]
    places = [first.row_numbers.astype(str)]
    places += [np.strings.add(other.row_numbers.astype(str), f" of {other.title}") for other in others]
    cells = [joined_cells(column) for column in zip(*pieces)]
    suggested = any(table.suggested for table in tables)
    table = replace(first, cells=cells, row_numbers=np.concatenate(places), matrix=None, suggested=suggested)
    return with_latest_labels(table, np.repeat(range(len(tables)), list(map(len, tables))), roles, columns)


def useful_columns(features: Table) -> Columns:
    """Return the columns of a table as a fit would find them, of which none need be of use, and with no warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit reads the same columns, and says what it makes of them
        return Columns.of(features, may_have_none=True)


def with_same_columns(rows: Table, pool: Table, needed: Sequence[str] = ()) -> tuple[Table, Table]:
    """Return the `rows` and a `pool` with the same columns. The pool may lack those of no use, unless `needed`."""
    names = rows.columns
    if not all(map(pool.has, names)):
        kept = [*needed, *(column.name for column in useful_columns(rows).used)]
        names = [name for name in names if name in kept or pool.has(name)]
    return rows.select(names), pool.select(names, f"Give it the columns of {rows.title}.")


def with_kinds_as_in(rows: Table, larger: Table, encoded: Sequence[str]) -> Table:
    """Return the `rows` with the identifiers and the categories that a `larger` table shows, and warn of the former.

    A few labelled rows cannot show that a column numbers the rows, or that some of its codes are not numbers.
    """
    given = rows.given_kinds
    names = [name for index, name in enumerate(rows.columns) if index not in given and name not in encoded]
    columns = useful_columns(larger.select(list(filter(larger.has, names))))
    identifiers = columns.names(IDENTIFIER)
    if identifiers:
        option = rows.dialect.spelling.name("kinds")
        warnings.warn(f"Left out {quoted(identifiers)} ({IDENTIFIER}). {option} sets a column's kind.", stacklevel=2)
    kinds = dict.fromkeys(identifiers, IGNORED) | dict.fromkeys(columns.names(CATEGORY), CATEGORY)
    return replace(rows, dialect=replace(rows.dialect, kinds={**rows.dialect.kinds, **kinds}))


def _cells_as_in(first: Table, columns: Columns, other: Table, needed: Sequence[str]) -> list[Any]:
    """Return the `other` table's cells for each column of the `first`, whose features are these `columns`."""
    fix = f"Give it the columns of {first.title}."
    other.select(needed, fix)
    used = other.select([column.name for column in columns.used], fix)
    mark = columns.mark_of(used, columns.used)
    respelt = {}
    for index, column in enumerate(columns.used):
        cells = Cells(used, index, mark)
        model = Cells(first, first.find(column.name))
        if column.kind == NUMBER and model.raw.dtype.kind in "iuf":
            respelt[column.name] = cells.checked_numbers()
        elif column.kind == NUMBER and mark != (columns.decimal or "."):
            respelt[column.name] = _with_mark(cells, columns.decimal or ".")
        elif column.kind == BOOLEAN:
            truths = cells.checked_truths()
            respelt[column.name] = np.select([truths == 1, truths == 0], ["true", "false"], "").astype(object)
        elif column.kind == DATE:
            respelt[column.name] = _as_iso_dates(cells, column)
        elif column.kind == CATEGORY:
            respelt[column.name] = _as_known_categories(cells, column, model)
    for name in filter(other.has, image_columns(first)):  # each table's paths start beside its own file
        paths = [path and os.path.abspath(path) for path in images_in(other, name).items]
        respelt[name] = np.array(paths, dtype=object)

    def cells_of(name: str) -> Any:
        if name in respelt:
            return respelt[name]
        return other.cells[other.find(name)] if name and other.has(name) else np.full(len(other), "", dtype=object)

    return list(map(cells_of, first.columns))


def _with_mark(cells: Cells, mark: str) -> Array:
    """Return the cells as text, with this decimal `mark` in those that are numbers."""
    codes, texts = cells.distinct
    written = np.strings.replace(cells.numbers.astype(str), ".", mark)
    return np.where(np.isfinite(cells.numbers), written, np.array(texts, dtype=object)[codes]).astype(object)


def _as_iso_dates(cells: Cells, column: Column) -> Array:
    """Return the cells in a form that means the same whichever order the first table's `column` has."""
    dates = cells.dates(cells.date_order(fallback=column.date_order), column.last_year, column.serial)
    return np.array(dates.strftime("%Y-%m-%dT%H:%M:%SZ" if column.zoned else "%Y-%m-%d %H:%M:%S"), dtype=object)


def _as_known_categories(cells: Cells, column: Column, model: Cells) -> Array:
    """Return the cells as the first table's `model` cells spell them. A spreadsheet turns 01234 into 1234."""
    spelling_of = dict(zip(distinct_categories(model), model.distinct[1]))
    spellings = np.array([spelling_of[category] for category in column.categories], dtype=object)
    indices = category_indices(cells, column.categories)
    codes, texts = cells.distinct
    return np.where(indices < 0, np.array(texts, dtype=object)[codes], spellings[indices])
