"""A table's columns without what only a few of its rows hold: rare categories, groups' names and single values."""

import warnings
from dataclasses import replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.categories import category_indices
from tailmargin.data.cells import Cells
from tailmargin.data.column import Column
from tailmargin.data.columns import Columns
from tailmargin.data.kinds import CATEGORY, IDENTIFIER
from tailmargin.data.microaggregation import FEWEST_SHARING
from tailmargin.data.table import Table
from tailmargin.spelling import Spelling, quoted

_NOTABLE_SHARE = 0.1  # of a column's cells
_STEP = 1 / 16
_ROUNDING = 1e-6  # of a feature's range, within which it equals its median


def without_rare_categories(columns: Columns, table: Table, groups: Array | None) -> Columns:
    """Return a training table's `columns` without rare categories, or any column that names its `groups` (n,)."""

    def shared(index: int, column: Column) -> Column:
        indices = category_indices(Cells(table, index), column.categories)
        sizes = np.bincount(indices, minlength=len(column.categories))
        if groups is not None and _are_alike(indices, groups):
            return Column(column.name, IDENTIFIER)
        return column.without_rare(sizes)

    kept = [shared(index, column) if column.kind == CATEGORY else column for index, column in enumerate(columns.all)]
    return replace(columns, all=kept, has_rare_categories=False)


def _are_alike(indices: Array, groups: Array) -> bool:
    """Return whether two numberings (n,) part the rows in the same way."""
    pairs = len(np.unique(indices * (groups.max() + 1) + groups))
    return pairs == len(np.unique(indices)) == len(np.unique(groups))


def warn_of_rare_categories(before: Columns, after: Columns, spelling: Spelling) -> None:
    """Name the columns that have lost much, and say how to keep them."""
    names = [
        new.name for old, new in zip(before.all, after.all) if new.kind != old.kind or new.rare_share > _NOTABLE_SHARE
    ]
    of_groups = [name for name in names if name in after.names(IDENTIFIER)]
    fix = keeping_advice(spelling)
    if of_groups:
        warnings.warn(f"Left out {quoted(of_groups)}, which holds the groups' names.{fix}", stacklevel=3)
    if rare := [name for name in names if name not in of_groups]:
        warnings.warn(
            f"Many cells of {quoted(rare)} hold categories that fewer than {FEWEST_SHARING} rows share, which the "
            f"model leaves out.{fix}",
            stacklevel=3,
        )


def keeping_advice(spelling: Spelling) -> str:
    if not spelling.has("keep examples"):
        return ""
    return f" {spelling.name('keep examples')} keeps them, in a model that is then as private as the data."


def with_rounded_values(columns: Columns, features: Array) -> Columns:
    """Return the columns with their medians and largest values rounded, given some rows' `features` (n, d).

    A median is rounded to a share of the usual distance from it, which does not depend on the column's unit.
    """
    medians = np.zeros(features.shape[1])
    starts = columns.feature_starts.tolist()
    for column, first in zip(columns.used, starts):
        medians[first : first + len(column.medians)] = column.medians
    distances = np.sort(np.abs(features - medians), axis=0)
    equal_rows = (distances <= _ROUNDING * distances[-1]).sum(axis=0)
    steps = _STEP * distances[(equal_rows + len(distances) - 1) // 2, np.arange(len(medians))]
    is_shared = equal_rows == len(distances)
    rounded = np.where(is_shared, medians, steps * np.round(medians / np.where(is_shared, 1, steps))).tolist()

    def with_rounded(column: Column, first: int) -> Column:
        largest = column.largest_share and float(f"{column.largest_share:.1g}")
        return replace(column, medians=rounded[first : first + len(column.medians)], largest_share=largest)

    return columns.with_used(list(map(with_rounded, columns.used, starts)))
