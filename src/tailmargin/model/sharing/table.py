"""A trained model of a table without the cells that few rows share."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.geometry.microaggregation import FEWEST_SHARING
from tailmargin.limits import MOST_ROWS
from tailmargin.model.sharing.parts import Parts
from tailmargin.spelling import ARGUMENTS
from tailmargin.tables.columns import Columns
from tailmargin.tables.kinds import CATEGORY
from tailmargin.tables.rare_cells import names_a_group, unless_nearly_empty, warn_of_rare_cells, with_rounded_values

_SPREAD_ROWS = 200


def without_rare_cells(parts: Parts) -> Parts:
    """Return the parts with the medians rounded, and without the rare cells' columns, categories and features."""
    columns = parts.reader.table_columns
    assert columns is not None
    start = parts.scorer.feature_count - len(columns.indicators)  # after any features of an encoder
    scaling = parts.scorer.scaling.for_reference
    # A model that holds no rows has only its scaling to say how far they spread.
    rows = parts.rows[0][:: 1 + len(parts.rows[0]) // _SPREAD_ROWS] if parts.rows else np.array([[-1], [1]])
    columns = with_rounded_values(columns, scaling.restored(rows)[:, start:], scaling.used[start:])
    parts = _with_gaps_filled_again(parts, columns, start)
    if columns.has_rare_categories:
        shared, is_dropped = _without_rare_features(parts, columns, start)
        parts = _without_features(parts, np.r_[np.zeros(start, dtype=bool), is_dropped])
        warn_of_rare_cells(columns, shared, ARGUMENTS)
        columns = shared
    return replace(parts, reader=parts.reader.with_table_columns(columns))


def _with_gaps_filled_again(parts: Parts, columns: Columns, start: int) -> Parts:
    """Return the parts with the `columns`' medians in the reference's gaps. Otherwise new gaps would seem to move."""
    if parts.reference is None or parts.reference.points is None or not columns.indicators.any():
        return parts
    scaling = parts.scorer.scaling.for_reference
    points = parts.reference.points.copy()
    for first, column in zip(start + columns.feature_starts, columns.used):
        if column.flagged:
            flag = first + len(column.medians)
            is_gap = _are_ones(parts, points, flag)
            points[is_gap, first:flag] = (column.medians - scaling.centre[first:flag]) / scaling.scales[first:flag]
    return replace(parts, reference=replace(parts.reference, points=points))


def _without_rare_features(parts: Parts, columns: Columns, start: int) -> tuple[Columns, Array]:
    """Return the columns without their rare cells, and a mask (d,) of the features that go with those.

    Nothing counts the rows of a category that has no feature, so it goes too.
    """
    ones, zeros = _indicator_counts(parts, columns, start)
    is_dropped = np.zeros(len(ones), dtype=bool)
    shared = []
    for first, column in zip(columns.feature_starts, columns.used):
        features = np.arange(first, first + len(column.indicators))
        if column.flagged:
            column = unless_nearly_empty(column, zeros[features[-1]])
            is_dropped[features] = not column.flagged
        elif column.kind == CATEGORY:
            featured = column.categories[: len(features)]
            unfeatured = 0, len(column.categories) - len(features)
            is_shared = (ones[features] >= FEWEST_SHARING) & ~_names_a_group(parts, start + features)
            column = column.without_rare(np.pad(is_shared, unfeatured), np.pad(ones[features], unfeatured))
            kept = set(column.categories)
            is_dropped[features] = [category not in kept for category in featured]
        shared.append(column)
    return replace(columns.with_used(shared), has_rare_categories=False), is_dropped


def _indicator_counts(parts: Parts, columns: Columns, start: int) -> Array:
    """Return the fewest training rows (2, d) in which each indicator was 1, and 0, by the rows held and by its mean."""
    centre = parts.scorer.scaling.centre[start:]
    are_ones = [_are_ones(parts, rows, slice(start, None)) for rows in parts.rows]
    held = [[each.sum(axis=0), (~each).sum(axis=0)] for each in are_ones]
    # Each mean is a whole number over that of the rows, which the earliest models hold in no other form.
    common = math.lcm(*(Fraction(mean).limit_denominator(MOST_ROWS).denominator for mean in centre[columns.indicators]))
    counted = int(parts.errors.counts.sum()) if isinstance(parts.errors, Errors) else 0
    by_mean = np.round(np.array([centre, 1 - centre]) * max(counted, common if common <= MOST_ROWS else 0))
    return np.max([*held, by_mean], axis=0)


def _names_a_group(parts: Parts, features: Array) -> Array:
    """Return a mask of the categories with these `features` that name a group, as far as the reference shows."""
    is_name = np.zeros(len(features), dtype=bool)
    if parts.reference is None or parts.reference.points is None or parts.held_out_ is None:
        return is_name
    groups = parts.held_out_.groups[parts.reference.positions]
    if len(np.unique(groups)) == len(groups):
        return is_name
    rows, indices = np.nonzero(_are_ones(parts, parts.reference.points, features))
    return names_a_group(indices, groups[rows], len(features))


def _are_ones(parts: Parts, points: Array, features: Array | slice) -> Array:
    """Return where these `features` of the scaled `points` were 1 and not 0."""
    scaling = parts.scorer.scaling.for_reference
    return scaling.take(features).restored(points[:, features]) > 0.5


def _without_features(parts: Parts, dropped: Array) -> Parts:
    if dropped.all():
        raise InputError("This model has only cells that few rows share. Save it with keep_examples=True.")
    if not dropped.any():
        return parts
    reference = parts.reference
    if reference is not None and reference.points is not None:
        reference = replace(reference, points=reference.points[:, ~dropped])
    return replace(parts, scorer=parts.scorer.without_features(dropped), reference=reference)
