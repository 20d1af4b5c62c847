"""A trained model of a table without the cells that few rows share."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.columns import Columns
from tailmargin.data.kinds import CATEGORY
from tailmargin.data.rare_cells import warn_of_rare_categories, with_rounded_values
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.margin.rank import MOST_ROWS
from tailmargin.model.sharing.parts import Parts
from tailmargin.spelling import ARGUMENTS

_SPREAD_ROWS = 200


def without_rare_cells(parts: Parts) -> Parts:
    """Return the parts with the medians rounded, and without the rare categories and their features."""
    columns = parts.reader.table_columns
    assert columns is not None
    start = parts.scorer.feature_count - len(columns.indicators)  # after any features of an encoder
    scaling = parts.scorer.scaling
    # A model that holds no rows has only its scaling to say how far they spread.
    rows = parts.rows[0][:: 1 + len(parts.rows[0]) // _SPREAD_ROWS] if parts.rows else np.array([[-1], [1]])
    columns = with_rounded_values(columns, (rows * scaling.scales + scaling.centre)[:, start:])
    parts = _with_gaps_filled_again(parts, columns, start)
    if columns.has_rare_categories:
        shared, is_dropped = _without_rare_features(columns, _category_sizes(parts, columns, start))
        parts = _without_features(parts, np.r_[np.zeros(start, dtype=bool), is_dropped])
        warn_of_rare_categories(columns, shared, ARGUMENTS)
        columns = shared
    return replace(parts, reader=parts.reader.with_table_columns(columns))


def _with_gaps_filled_again(parts: Parts, columns: Columns, start: int) -> Parts:
    """Return the parts with the `columns`' medians in the reference's gaps. Otherwise new gaps would seem to move."""
    if parts.reference is None or parts.reference.points is None or not columns.indicators.any():
        return parts
    scaling = parts.scorer.scaling
    points = parts.reference.points.copy()
    for first, column in zip(start + columns.feature_starts, columns.used):
        if column.flagged:
            flag = first + len(column.medians)
            is_gap = points[:, flag] * scaling.scales[flag] + scaling.centre[flag] > 0.5
            points[is_gap, first:flag] = (column.medians - scaling.centre[first:flag]) / scaling.scales[first:flag]
    return replace(parts, reference=replace(parts.reference, points=points))


def _category_sizes(parts: Parts, columns: Columns, start: int) -> Array:
    """Return the fewest training rows (d,) in which each indicator was 1, by the rows held and by its mean."""
    centre = parts.scorer.scaling.centre[start:]
    scales = parts.scorer.scaling.scales[start:]
    sizes = [(rows[:, start:] * scales + centre > 0.5).sum(axis=0) for rows in parts.rows]
    # Each mean is a whole number over that of the rows, which the earliest models hold in no other form.
    common = math.lcm(*(Fraction(mean).limit_denominator(MOST_ROWS).denominator for mean in centre[columns.indicators]))
    counted = int(parts.errors.counts.sum()) if isinstance(parts.errors, Errors) else 0
    return np.max([*sizes, np.round(centre * max(counted, common if common <= MOST_ROWS else 0))], axis=0)


def _without_rare_features(columns: Columns, sizes: Array) -> tuple[Columns, Array]:
    """Return the columns without the rare categories, given each feature's size (d,), and a mask (d,) of theirs.

    Nothing counts the rows of a category that has no feature, so it goes too.
    """
    is_dropped = np.zeros(len(sizes), dtype=bool)
    shared = []
    for first, column in zip(columns.feature_starts, columns.used):
        if column.kind == CATEGORY:
            count = len(column.indicators)
            featured = column.categories[:count]
            column = column.without_rare(np.r_[sizes[first : first + count], np.zeros(len(column.categories) - count)])
            is_dropped[first : first + count] = ~np.isin(featured, column.categories)
        shared.append(column)
    return replace(columns.with_used(shared), has_rare_categories=False), is_dropped


def _without_features(parts: Parts, dropped: Array) -> Parts:
    if dropped.all():
        raise InputError("This model has only categories that few rows share. Save it with keep_examples=True.")
    if not dropped.any():
        return parts
    reference = parts.reference
    if reference is not None and reference.points is not None:
        reference = replace(reference, points=reference.points[:, ~dropped])
    return replace(parts, scorer=parts.scorer.without_features(dropped), reference=reference)
