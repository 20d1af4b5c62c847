"""Columns whose digits name something and do not measure it, such as postal codes."""

import re

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.data.cells import Cells

_POSTAL_NAME = re.compile(r"(?i)(^|[\W_])(zip[\W_]?(code|5)?|post(al)?[\W_]?code|plz)$")
_VERSION_NAME = re.compile(r"(?i)(version|(^|[\W_])ver|firmware)$")
_VERSION = re.compile(r"\d+\.\d+\.\d\d?")
# V45.8, 12A, 4B7 and 02134-1001. Digits before a word or a small letter are more likely an amount with its unit.
_CODE = re.compile(r"[A-Za-z]+[-_ ]?\d[\w.-]*|\d+[A-Z]|\d+[A-Za-z]+\d\w*|\d+(-\d+)+")
_DIGITS = re.compile(r"\d+(\.\d+)?")
_FEWEST_LETTERED = 3  # cells, below which they may be slips of the pen


def has_lettered_codes(cells: Cells, filled: Array) -> bool:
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


def has_versions(cells: Cells, name: str) -> bool:
    """Return whether a column is named as versions and holds the likes of 1.2.10, which would pass for a date."""
    return bool(_VERSION_NAME.search(name)) and cells.mostly(lambda text: bool(_VERSION.fullmatch(text)))


def has_digit_codes(cells: Cells, filled: Array, name: str) -> bool:
    """Return whether the `filled` cells (n,), which are all numbers, are padded with zeros or named as postal codes."""
    values = cells.numbers[filled]
    if (values[:20] % 1 != 0).any() or (values % 1 != 0).any() or (values < 0).any():
        return False
    if _POSTAL_NAME.search(name):
        return True
    if cells.raw.dtype.kind in "biuf":
        return False
    return bool(pd.Series(cells.raw).astype("string").str.fullmatch(r"\s*0\d+\s*").any())
