"""A table's columns without what only a few of its rows hold: rare categories, groups' names and single values."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING
from tailmargin.spelling import Spelling, quoted
from tailmargin.tables.categories import category_indices
from tailmargin.tables.cells import Cells
from tailmargin.tables.column import Column
from tailmargin.tables.columns import Columns
from tailmargin.tables.kinds import CATEGORY, RARE_CELLS
from tailmargin.tables.table import Table

_NOTABLE_SHARE = 0.1  # of a column's cells
_STEP = 1 / 16
_ROUNDING = 1e-6  # of a feature's range, within which it equals its median


def without_rare_cells(columns: Columns, table: Table, groups: Array | None, wider: Sequence[Table] = ()) -> Columns:
    """Return a training table's `columns` without rare categories, its `groups`' (n,) names, and nearly empty ones.

    A category is not rare if enough rows share it in one of the `wider` tables, which may hold these rows too.
    """

    def shared(index: int, column: Column) -> Column:
        if column.kind != CATEGORY and not column.flagged:
            return column
        cells = Cells(table, index)
        if column.flagged:
            return unless_nearly_empty(column, int((~cells.gaps).sum()))
        indices = category_indices(cells, column.categories)
        sizes = _sizes(cells, column)
        elsewhere = [_sizes(Cells(each, each.find(column.name)), column) for each in wider if each.has(column.name)]
        is_shared = np.max([sizes, *elsewhere], axis=0) >= FEWEST_SHARING
        if groups is not None:
            is_shared &= ~names_a_group(indices, groups, len(sizes))
        return column.without_rare(is_shared, sizes)

    return replace(columns, all=[shared(*each) for each in enumerate(columns.all)], has_rare_categories=False)


def _sizes(cells: Cells, column: Column) -> Array:
    return np.bincount(category_indices(cells, column.categories) + 1, minlength=len(column.categories) + 1)[1:]


def unless_nearly_empty(column: Column, filled: int) -> Column:
    """Return a column that has gaps, or leave it out if its median and its mean would be a few `filled` cells."""
    return Column(column.name, RARE_CELLS) if filled < FEWEST_SHARING else column


def names_a_group(indices: Array, groups: Array, count: int) -> Array:
    """Return a mask of those of `count` categories that only one group has, given rows' `indices` and `groups` (n,).

    In a column where most rows have such a category, one that a few groups share is a name too.
    """
    spans = np.bincount(np.unique(np.c_[indices, groups], axis=0)[:, 0], minlength=count)
    holds_names = np.count_nonzero(spans[indices] == 1) > len(indices) / 2
    return spans < (FEWEST_SHARING if holds_names else 2)


def warn_of_rare_cells(before: Columns, after: Columns, spelling: Spelling) -> None:
    """Name the columns that have lost much, and say how to keep them."""
    names = [
        new.name for old, new in zip(before.all, after.all) if new.kind != old.kind or new.rare_share > _NOTABLE_SHARE
    ]
    if names:
        warnings.warn(
            f"Many cells of {quoted(names)} hold what fewer than {FEWEST_SHARING} rows share, or only one group. "
            f"The model leaves those out.{keeping_advice(spelling)}",
            stacklevel=3,
        )


def keeping_advice(spelling: Spelling) -> str:
    if not spelling.has("keep examples"):
        return ""
    return f" {spelling.name('keep examples')} keeps them, in a model that is then as private as the data."


def with_exceptions_rounded(columns: Columns, features: Array) -> Array:
    """Return the `features` (n, d) with a few rows' distances from an otherwise constant column cut to one digit.

    The column's mean and spread would give those cells away.
    """
    medians = _medians(columns).astype(features.dtype)
    exceptions = np.count_nonzero(features != medians, axis=0)
    is_telling = (exceptions < FEWEST_SHARING) & (len(features) - exceptions >= FEWEST_SHARING) & (exceptions > 0)
    if not is_telling.any():
        return features
    rounded = features.copy()
    distances = features[:, is_telling] - medians[is_telling]
    steps = 10.0 ** np.floor(np.log10(np.abs(np.where(distances, distances, 1))))
    rounded[:, is_telling] = medians[is_telling] + steps * np.round(distances / steps)
    return rounded


def _medians(columns: Columns) -> Array:
    """Return what fills each feature's gaps (d,), which for an indicator is 0."""
    medians = np.zeros(len(columns.indicators))
    for column, first in zip(columns.used, columns.feature_starts.tolist()):
        medians[first : first + len(column.medians)] = column.medians
    return medians


def with_rounded_values(columns: Columns, features: Array, used: Array | bool = True) -> Columns:
    """Return the columns with their medians and largest values rounded, given some rows' `features` (n, d).

    A median is rounded to a share of the usual distance from it, which does not depend on the column's unit. A feature
    that is not `used` (d,) has its mean in all rows, which then takes the median's place.
    """
    medians = np.where(used, _medians(columns), features[0])
    distances = np.sort(np.abs(features - medians), axis=0)
    equal_rows = (distances <= _ROUNDING * distances[-1]).sum(axis=0)
    steps = _STEP * distances[(equal_rows + len(distances) - 1) // 2, np.arange(len(medians))]
    is_shared = equal_rows == len(distances)
    rounded = np.where(is_shared, medians, steps * np.round(medians / np.where(is_shared, 1, steps))).tolist()

    def with_rounded(column: Column, first: int) -> Column:
        largest = column.largest_share and float(f"{column.largest_share:.1g}")
        return replace(column, medians=rounded[first : first + len(column.medians)], largest_share=largest)

    return columns.with_used(list(map(with_rounded, columns.used, columns.feature_starts.tolist())))
