"""Telling a training column's kind from its cells."""

import re
from collections import Counter

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.cells import Cells
from tailmargin.data.column import (
    BOOLEAN,
    CATEGORY,
    DATE,
    EMPTY,
    FREE_TEXT,
    IDENTIFIER,
    MOST_CATEGORIES,
    NUMBER,
    Column,
    category_of,
    date_features,
)

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key|row|no|nr)([\W_]|$)|^unnamed)|[a-z]I[Dd]$")
_SENTENCE_SPACES = 4  # cells with this many spaces on average are sentences
_MOST_LEVELS = 12  # of a short scale


def detect_column(cells: Cells, name: str) -> Column:
    """Return the column that these training cells make: dates, numbers, categories, or one to leave out."""
    filled = ~cells.gaps
    if not filled.any() and (cells.raw.dtype.kind in "fM" or len(set(cells.distinct[1])) == 1):
        return Column(name, EMPTY)
    if cells.raw.dtype != "category" and filled.any():
        has_gaps = not filled.all()
        if cells.mostly_dates:
            order = cells.date_order()
            medians = np.median(date_features(cells, order)[filled], axis=0).tolist()
            return Column(name, DATE, medians, has_gaps, date_order=order)
        if _mostly_numbers(cells, filled):
            values = cells.checked_numbers()[filled]
            median = float(np.median(values[:: max(1, len(values) // 2000)]))
            return Column(name, BOOLEAN if cells.is_boolean else NUMBER, [median], has_gaps)
    return _column_of_words(cells, name, int(filled.sum()))


def _mostly_numbers(cells: Cells, filled: Array) -> bool:
    """Return whether the words among the `filled` cells are strays, and not levels of a scale such as 2, 4, more."""
    is_word = filled & np.isnan(cells.numbers)
    words = is_word.sum()
    if not words:
        return True
    has_few_levels = len(np.unique(cells.numbers[filled & ~is_word])) <= _MOST_LEVELS
    is_scale = has_few_levels and words >= max(3, 0.1 * filled.sum())
    return bool(2 * words <= filled.sum() and not is_scale)


def _column_of_words(cells: Cells, name: str, filled: int) -> Column:
    """Return a column of categories, unless the `filled` cells repeat too seldom to be that."""
    codes, texts = cells.distinct
    sizes = Counter[str]()
    for text, size in zip(texts, np.bincount(codes).tolist()):
        sizes[category_of(text)] += size
    different = len(sizes.keys() - {""})
    are_sentences = np.mean([text.count(" ") for text in texts]) >= _SENTENCE_SPACES
    mostly_differ = different > max(20, filled / 2)
    all_differ = different >= filled >= 8
    if mostly_differ or all_differ or (are_sentences and different > MOST_CATEGORIES):
        return Column(name, FREE_TEXT if are_sentences else IDENTIFIER)
    return Column(name, CATEGORY, categories=sorted(sizes, key=lambda category: (-sizes[category], category)))


def is_row_number(values: Array, name: str) -> bool:
    """Return whether a column of numbers (n,) only identifies the rows.

    Such a column has whole numbers that go up or down one at a time, or that are all different and either close
    together or named like an id. Each test tries the first few rows first, which settles most columns at once.
    """
    if (values[:20] % 1 != 0).any() or (values % 1 != 0).any():
        return False
    steps = np.diff(values)
    if max((steps == 1).mean(), (steps == -1).mean()) > 0.85:
        return True
    if not _all_different(values[:200]) or not _all_different(values):
        return False
    close_together = len(values) >= 30 and np.ptp(values) < 2 * len(values)
    return bool(close_together or _ID_NAME.search(name))


def _all_different(values: Array) -> bool:
    return len(np.unique(values)) == len(values)


def is_monotonic(values: Array) -> bool:
    """Return whether the numbers (n,) rise from each row to the next, or fall."""
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())
