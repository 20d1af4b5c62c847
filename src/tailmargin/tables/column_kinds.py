"""Telling a training column's kind from its cells."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.examples.images import is_image
from tailmargin.tables.categories import FEWEST_FEATURED, category_sizes, commonest_first
from tailmargin.tables.cells import Cells
from tailmargin.tables.column import Column, date_features
from tailmargin.tables.dates import has_short_year, looks_like_date
from tailmargin.tables.durations import SECONDS_A_DAY, is_plainly_duration
from tailmargin.tables.kinds import (
    BOOLEAN,
    CATEGORY,
    DATE,
    DURATION,
    EMBEDDING,
    EMPTY,
    FREE_TEXT,
    IDENTIFIER,
    IMAGE_PATHS,
    NUMBER,
    USED_KINDS,
)
from tailmargin.tables.numbers import is_percentage, vector_of

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key|row|no|nr)([\W_]|$)|^unnamed)|[a-z]I[Dd]$")
_PLAIN_ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^(index|row)$|^unnamed)|[a-z]I[Dd]$")
_DATE_NAME = re.compile(r"(?i:^date([\W_]|$)|[\W_]date$|^(datum|fecha|dob)$)|[a-z]Date$|[a-z]d_(at|on)$")
_AMOUNT_AT_A_DATE = re.compile(r"(?i:[\W_](at|by|on|per|since|to)[\W_])|[a-z](At|By|On|Per|Since|To)[A-Z]")
_SENTENCE_SPACES = 4  # cells with this many spaces on average are sentences
_MOST_LEVELS = 12  # of a short scale
_MEDIAN_ROWS = 2000  # the median that fills a column's gaps is that of at least this many
_POSTAL_NAME = re.compile(r"(?i)(^|[\W_])(zip[\W_]?(code|5)?|post(al)?[\W_]?code|plz)$")
_VERSION_NAME = re.compile(r"(?i)(version|(^|[\W_])ver|firmware)$")
_VERSION = re.compile(r"\d+\.\d+\.\d\d?")
# V45.8, 12A, 4B7 and 02134-1001. Digits before a word or a small letter are more likely an amount with its unit.
_CODE = re.compile(r"[A-Za-z]+[-_ ]?\d[\w.-]*|\d+[A-Z]|\d+[A-Za-z]+\d\w*|\d+(-\d+)+")
_DIGITS = re.compile(r"\d+(\.\d+)?")
_FEWEST_LETTERED = 3  # cells, below which they may be slips of the pen


def detect_kind(cells: Cells, name: str) -> str:
    """Return the kind of column that these training cells make. Released models knew no durations and no codes."""
    if cells.has_todays_rules and cells.vector_length:
        return EMBEDDING
    filled = ~cells.gaps
    if not filled.any() and (cells.raw.dtype.kind in "fMm" or len(set(cells.distinct[1])) == 1):
        return EMPTY
    if cells.raw.dtype == "category" or not filled.any():
        return _kind_of_words(cells, filled)
    if not cells.released and _has_versions(cells, name):
        return _kind_of_words(cells, filled)
    if cells.mostly_dates or (cells.has_todays_rules and _names_a_date(name) and _are_serial_dates(cells, filled)):
        return DATE
    if not cells.released and _are_durations(cells, filled):
        return DURATION
    if not _mostly_numbers(cells, filled) or _has_lettered_codes(cells, filled):
        return _kind_of_words(cells, filled)
    if cells.is_boolean:
        return BOOLEAN
    # Codes that seldom repeat would be useless as categories, and fixed-width amounts look the same.
    if not cells.released and _has_digit_codes(cells, filled, name) and _kind_of_words(cells, filled) == CATEGORY:
        return CATEGORY
    return NUMBER


def learn_column(cells: Cells, name: str, kind: str) -> Column:
    """Return the column of this `kind` that training cells make. All of its categories get a feature."""
    if kind not in USED_KINDS:
        return Column(name, kind)
    if kind == CATEGORY:
        categories = commonest_first(cells)
        featured = FEWEST_FEATURED if cells.released else len(categories)
        return Column(name, CATEGORY, categories=categories, featured=featured)
    filled = ~cells.gaps
    has_gaps = not filled.all()
    if not filled.any():
        return Column(name, EMPTY)
    if kind == DATE:
        return _column_of_dates(cells, name, filled)
    if kind == EMBEDDING:
        return _column_of_embeddings(cells, name, filled)
    read = {DURATION: cells.checked_seconds, BOOLEAN: cells.checked_truths, NUMBER: cells.checked_numbers}[kind]
    values = read()[filled]
    column = Column(name, kind, [float(np.median(values[:: max(1, len(values) // _MEDIAN_ROWS)]))], has_gaps)
    if kind != NUMBER or cells.released:
        return column
    return replace(
        column,
        counts_days=cells.in_workbook and _are_fractions_of_days(values),
        largest_share=float(np.abs(values).max()) if cells.mostly(is_percentage) else None,
    )


def measured_columns(matrix: Array, names: list[str]) -> dict[int, Column]:
    """Return, by their indices, the columns of a `matrix` (n, d) that plainly hold measurements.

    Those have fractions, no gaps and no order. They are as `learn_column` would make them, but an embedding's thousand
    take a tenth of the time together.
    """
    if matrix.dtype.kind != "f" or not len(matrix):
        return {}
    sample = np.sort(matrix[:: max(1, len(matrix) // _MEDIAN_ROWS)], axis=0)
    is_plain = np.isfinite(matrix).all(axis=0) & (sample != np.rint(sample)).any(axis=0)
    is_plain &= ~(matrix[1:] > matrix[:-1]).all(axis=0) & ~(matrix[1:] < matrix[:-1]).all(axis=0)
    indices = np.flatnonzero(is_plain)
    medians = sample[[(len(sample) - 1) // 2, len(sample) // 2]][:, indices].mean(axis=0, dtype=float)
    return {
        index: Column(names[index], NUMBER, [median], False)
        for index, median in zip(indices.tolist(), medians.tolist())
    }


def _column_of_dates(cells: Cells, name: str, filled: Array) -> Column:
    """Return the column of these dates. If they show their centuries, a later short year lies nearest to them."""
    order = cells.date_order()
    serial = cells.has_todays_rules and _are_serial_dates(cells, filled)
    medians = np.median(date_features(cells, order, serial=serial)[filled], axis=0).tolist()
    column = Column(name, DATE, medians, not filled.all(), date_order=order, serial=serial)
    if cells.released:
        return column
    zoned = cells.zoned[filled]
    column = replace(column, zoned=bool(zoned[0]) if (zoned == zoned[0]).all() else None)
    if cells.raw.dtype.kind != "M" and not serial and cells.where(has_short_year)[filled].any():
        return column
    median_year = 1970 + int(medians[0] // 365.25)
    return replace(column, last_year=median_year + 50)


def _column_of_embeddings(cells: Cells, name: str, filled: Array) -> Column:
    first = vector_of(cells.raw[int(filled.argmax())])
    length = cells.vector_length or (0 if first is None else len(first))
    if not length:
        raise cells.error_at(filled, "is not a list of numbers. Correct it, or leave the cell empty.")
    vectors = cells.checked_vectors(length)
    is_gap = np.isnan(vectors[:, 0])
    sample = vectors[np.flatnonzero(~is_gap)[:: max(1, len(vectors) // _MEDIAN_ROWS)]]
    return Column(name, EMBEDDING, np.median(sample, axis=0).tolist(), bool(is_gap.any()))


def _names_a_date(name: str) -> bool:
    return bool(_DATE_NAME.search(name)) and not _AMOUNT_AT_A_DATE.search(name)


def _are_serial_dates(cells: Cells, filled: Array) -> bool:
    """Return whether the `filled` cells (n,) are days as Excel counts them, beside any that are written as dates."""
    if not cells.has_serial_dates or np.nanmax(cells.numbers) < 10_000:  # four digits are rather a year and a month
        return False
    is_word = filled & np.isnan(cells.numbers)
    if cells.where(lambda text: text.startswith("0"))[~is_word].any():  # as 030415 is written for 15 April 2003
        return False
    return not is_word.any() or bool(cells.where(looks_like_date)[is_word].all())


def _are_durations(cells: Cells, filled: Array) -> bool:
    """Return whether the `filled` cells are durations. A few beside other words, such as "never", are categories."""
    if cells.raw.dtype.kind == "m":
        return True
    if not cells.mostly(is_plainly_duration):
        return False
    is_duration = np.isfinite(cells.seconds[filled])
    return bool(is_duration.all() or len(np.unique(cells.seconds[filled][is_duration])) > _MOST_LEVELS)


def _are_fractions_of_days(values: Array) -> bool:
    """Return whether numbers (n,) are whole seconds when read as days, and are not so by being short decimals."""

    def are_whole(numbers: Array) -> bool:
        return bool(np.allclose(numbers, numbers.round(), rtol=0, atol=1e-4))

    return are_whole(values * SECONDS_A_DAY) and not are_whole(values * 10**4)


def _mostly_numbers(cells: Cells, filled: Array) -> bool:
    """Return whether the words among the `filled` cells are strays, and not levels of a scale such as 2, 4, more."""
    is_word = filled & np.isnan(cells.numbers)
    words = is_word.sum()
    if not words:
        return True
    has_few_levels = len(np.unique(cells.numbers[filled & ~is_word])) <= _MOST_LEVELS
    is_scale = has_few_levels and words >= max(3, 0.1 * filled.sum())
    return bool(2 * words <= filled.sum() and not is_scale)


def _kind_of_words(cells: Cells, filled: Array) -> str:
    """Return that the cells are categories, unless the `filled` ones (n,) repeat too seldom to be that."""
    different = len(category_sizes(cells).keys() - {""})
    are_sentences = np.mean([text.count(" ") for text in cells.distinct[1]]) >= _SENTENCE_SPACES
    mostly_differ = different > max(20, filled.sum() / 2)
    all_differ = different >= filled.sum() >= 8
    if not (mostly_differ or all_differ or (are_sentences and different > FEWEST_FEATURED)):
        return CATEGORY
    if cells.mostly(is_image):
        return IMAGE_PATHS
    return FREE_TEXT if are_sentences else IDENTIFIER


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


def is_named_as_id(name: str) -> bool:
    """Return whether a column's name says that it is an id, which "no of staff" and "price index" do not."""
    return bool(_PLAIN_ID_NAME.search(name))


def _all_different(values: Array) -> bool:
    return len(np.unique(values)) == len(values)


def is_monotonic(values: Array) -> bool:
    """Return whether the numbers (n,) rise from each row to the next, or fall."""
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _has_lettered_codes(cells: Cells, filled: Array) -> bool:
    """Return whether the `filled` cells (n,) that are not numbers are codes, which makes codes of the others too."""
    is_word = filled & np.isnan(cells.numbers)
    if not is_word.any():
        return False
    indices, texts = cells.distinct
    words = [texts[index] for index in np.unique(indices[is_word])]
    numbers = [texts[index] for index in np.unique(indices[filled & ~is_word])]
    if not all(map(_CODE.fullmatch, words)) or not all(map(_DIGITS.fullmatch, numbers)):
        return False
    has_one_length = len(set(map(len, words + numbers))) == 1
    starts_with_letters = all(word[0].isalpha() for word in words)
    is_padded = any(re.match(r"0\d", number) for number in numbers)
    return bool(is_word.sum() >= _FEWEST_LETTERED or is_padded or (has_one_length and starts_with_letters))


def _has_versions(cells: Cells, name: str) -> bool:
    """Return whether a column is named as versions and holds the likes of 1.2.10, which would pass for a date."""
    return bool(_VERSION_NAME.search(name)) and cells.mostly(lambda text: bool(_VERSION.fullmatch(text)))


def _has_digit_codes(cells: Cells, filled: Array, name: str) -> bool:
    """Return whether the `filled` cells (n,), which are all numbers, are padded with zeros or named as postal codes."""
    values = cells.numbers[filled]
    if (values[:20] % 1 != 0).any() or (values % 1 != 0).any() or (values < 0).any():
        return False
    if _POSTAL_NAME.search(name):
        return True
    if cells.raw.dtype.kind in "biuf":
        return False
    return bool(pd.Series(cells.raw).astype("string").str.fullmatch(r"\s*0\d+\s*").any())
