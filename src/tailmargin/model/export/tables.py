"""The part of the graph that turns a matrix, or a table's columns, into features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.model.export.categories import category_numbers
from tailmargin.model.export.graph import Feeds, Graph, Value
from tailmargin.model.readers.table import TableReader
from tailmargin.tables.categories import value_of
from tailmargin.tables.column import Column
from tailmargin.tables.columns import Columns
from tailmargin.tables.durations import SECONDS_A_DAY
from tailmargin.tables.kinds import BOOLEAN, CATEGORY, DATE, DURATION, EMBEDDING, NUMBER, USED_KINDS, matrix_columns

_MEANINGS = {
    NUMBER: "a number",
    BOOLEAN: "1 for true and 0 for false",
    DURATION: "seconds, since a graph cannot parse a duration",
    DATE: "seconds since 1970, since a graph cannot parse a date (one with no time zone is in UTC)",
    EMBEDDING: "an embedding",
}
_DAYS_BEFORE_1970 = 719_468  # from March of the year 0
_DAYS_IN_400_YEARS = 146_097
_GAP_SHARE = 0.1  # of the cells that a graph is tried on
_UNKNOWN = "no such category"


@dataclass(frozen=True, eq=False)
class Front:
    """A graph's `features` (n, d) in double precision, and made-up rows to try it on.

    `feeds` are those rows as the graph takes them, and `expected` (n, d) are the features that the model gives them.
    """

    features: Value
    feeds: Feeds
    expected: Array


def is_matrix(columns: Columns) -> bool:
    """Return whether the columns are those of an array of numbers."""
    has_names = [column.name for column in columns.all] != matrix_columns(len(columns.all))
    holds_numbers = all(
        column.kind in (NUMBER, BOOLEAN, CATEGORY) and not any(map(_is_word, column.categories))
        for column in columns.used
    )
    return holds_numbers and not has_names


def _is_word(category: str) -> bool:
    return bool(category) and isinstance(value_of(category), str)


def matrix_front(graph: Graph, columns: Columns, typical: Array, dtype: type) -> Front:
    """Return the front for a matrix of this `dtype`. It is tried on rows like the `typical` features (n, d)."""
    given = graph.input("features", dtype, [len(columns.all)], "numbers in the order of training, with NaN for a gap")
    matrix = given.cast(np.float64)
    positions = [index for index, column in enumerate(columns.all) if column.kind in USED_KINDS]
    if columns.indicators.any():
        parts = [_of_numbers(each, matrix.op("Gather", [at], axis=1)) for at, each in zip(positions, columns.used)]
        features = graph.side_by_side(parts)
    else:  # one node for all, since there may be thousands
        medians = np.array([(column.medians or [np.nan])[0] for column in columns.used], dtype=float)
        used = matrix.op("Gather", positions, axis=1)
        features = used.op("IsNaN").op("Where", medians, used)

    rows: Array = np.zeros((len(typical), len(columns.all)), dtype)
    for at, cells in zip(positions, _made_up(columns, typical)):
        rows[:, at] = pd.to_numeric(cells, errors="coerce")
    return Front(features, {given.name: rows}, TableReader(columns).features(rows))


def table_front(graph: Graph, columns: Columns, typical: Array) -> Front:
    """Return the front with an input for each column. It is tried on rows like the `typical` features (n, d)."""
    parts = []
    feeds = {}
    inputs = {}
    for column, cells in zip(columns.used, _made_up(columns, typical)):
        if column.kind == CATEGORY:
            given = graph.input(column.name, str, [], 'a category, with "" for a gap')
            numbers = category_numbers(given, column.categories, len(column.indicators), columns.released)
            parts.append(numbers.column().op("Equal", 1 + np.arange(len(column.indicators))).cast(np.float64))
        else:
            shape = [len(column.medians)] if column.kind == EMBEDDING else []
            given = graph.input(column.name, np.float64, shape, f"{_MEANINGS[column.kind]}, with NaN for a gap")
            parts.append(_of_numbers(column, given if shape else given.column()))
        feeds[given.name] = cells
        inputs[column.name] = _AS_CELLS.get(column.kind, np.asarray)(cells)
    return Front(graph.side_by_side(parts), feeds, TableReader(columns).features(pd.DataFrame(inputs)))


def _of_numbers(column: Column, values: Value) -> Value:
    """Return the features (n, k) of a column that is given as numbers (n, 1), or (n, k) for an embedding."""
    gaps = values.op("Gather", [0], axis=1).op("IsNaN")
    if column.kind == CATEGORY:
        featured = column.categories[: len(column.indicators)]
        codes = np.array([value_of(each) if each else np.nan for each in featured], dtype=float)
        return values.op("Equal", codes).op("Or", gaps.op("And", np.isnan(codes))).cast(np.float64)
    if column.kind == DATE:
        values = _date_features(gaps.op("Where", 0.0, values))
    if column.medians:
        values = gaps.op("Where", np.array(column.medians, dtype=float), values)
    return values.graph.side_by_side([values, gaps.cast(np.float64)]) if column.flagged else values


def _date_features(seconds: Value) -> Value:
    """Return what `date_features` does (n, 4), by the Gregorian calendar in years that begin with March."""
    whole = (seconds + float(_DAYS_BEFORE_1970 * SECONDS_A_DAY)).cast(np.int64)
    days = whole / SECONDS_A_DAY
    in_era = days.op("Mod", _DAYS_IN_400_YEARS)
    year = (in_era - in_era / 1460 + in_era / 36524 - in_era / (_DAYS_IN_400_YEARS - 1)) / 365
    in_year = in_era - (year * 365 + year / 4 - year / 100)
    month = ((in_year * 5 + 2) / 153 + 2).op("Mod", 12) + 1
    counted = [month, (days + 2).op("Mod", 7), (whole / 3600).op("Mod", 24)]
    return seconds.graph.side_by_side([seconds / float(SECONDS_A_DAY), *(each.cast(np.float64) for each in counted)])


def _made_up(columns: Columns, typical: Array) -> list[Array]:
    """Return each used column's cells as a graph takes them, with gaps and with unknown and respelt categories."""
    rng = np.random.default_rng(0)
    rows = len(typical)
    made_up = []
    for start, column in zip(columns.feature_starts, columns.used):
        if column.kind == CATEGORY:
            spellings = [*column.categories, *(f" {each.title()}" for each in column.categories), "", _UNKNOWN]
            made_up.append(rng.choice(np.array(spellings, dtype=object), rows))
            continue
        cells = typical[:, start : start + len(column.medians)] if column.kind == EMBEDDING else typical[:, start]
        if column.kind == DATE:
            cells = ((column.medians[0] + rng.uniform(-365, 365, rows)) * SECONDS_A_DAY).round()
        elif column.kind == DURATION:
            cells = cells.clip(-1e9, 1e9).round(3)
        elif column.kind == BOOLEAN:
            cells = rng.integers(2, size=rows)
        cells = cells.astype(float)
        if column.medians:
            cells[rng.random(rows) < _GAP_SHARE] = np.nan
        made_up.append(cells)
    return made_up


_AS_CELLS: dict[str, Callable[[Array], Any]] = {
    DATE: lambda seconds: pd.to_datetime(seconds, unit="s"),
    DURATION: lambda seconds: pd.to_timedelta(seconds, unit="s"),
    EMBEDDING: lambda rows: pd.Series([None if np.isnan(row[0]) else row for row in rows], dtype=object),
}
