"""Labels as tables spell them. Among numbers, 1 and 1.0 are one class, and NA is no label."""

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.csv_text import index_by_text
from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_LABEL_CHARACTERS
from tailmargin.tables.cells import is_gap, is_spreadsheet_error, says_missing
from tailmargin.tables.numbers import parse_number
from tailmargin.tables.table import Table, distinct_texts

MINUS_ONE = "-1"  # by which scikit-learn marks a row with no label
_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]00?)?")


def read_labels(table: Table, name: str) -> Array:
    """Return a column of labels or groups (n,) as text, with "" where a row has none."""
    indices, texts = distinct_texts(table.cells[table.find(name)])
    among_numbers = _are_numbers([text for text in texts if not is_gap(text)])
    texts = ["" if _is_no_label(text, among_numbers) else text for text in texts]
    shortest: dict[str, str] = {}
    for text in sorted(texts, key=len):
        shortest.setdefault(_without_zero_fraction(text), text)
    return np.array([shortest[_without_zero_fraction(text)] for text in texts], dtype=object)[indices]


def _are_numbers(labels: Sequence[str]) -> bool:
    """Return whether there are several labels and all are numbers. Beside only one, a word is the other class."""
    return len(set(labels)) > 1 and all(math.isfinite(_value_of(label)) for label in labels)


def _is_no_label(text: str, among_numbers: bool) -> bool:
    return not text or is_spreadsheet_error(text) or (among_numbers and says_missing(text))


def _without_zero_fraction(text: str) -> str:
    """Return 1.0 as 1. Other equal numbers may be different codes, as 01 and 1 or 1.1 and 1.10 are."""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def _value_of(label: str) -> float:
    value = parse_number(label, ".")
    return value if value == value else parse_number(label, ",")


def numbered_labels(labels: Array, table: Table, name: str) -> tuple[Array, Array]:
    """Return the classes (c,) in alphabetical order, and each row's index (n,), for a column's `labels` (n,)."""
    indices, classes = pd.factorize(labels, sort=True)
    is_long = np.array([len(each) > MOST_LABEL_CHARACTERS for each in classes], dtype=bool)
    if is_long.any():
        complaint = f"is no label, which has {MOST_LABEL_CHARACTERS:,} characters at most. Correct it."
        raise table.cell_error(int(is_long[indices].argmax()), table.find(name), complaint)
    return classes.astype(str), indices


def numbered_groups(groups: Array) -> Array:
    """Return the `groups` (n,) numbered from 0. A missing value is a group of its own."""
    numbers = pd.factorize(groups)[0]
    missing = numbers < 0
    return np.where(missing, numbers.max() + np.cumsum(missing), numbers)


def check_labels(classes: Array, name: str, table: Table) -> None:
    """Refuse a column whose values mostly differ, and point out two `classes` (c,) that differ only by a slip."""
    # The first rows that are suggested are meant to be of different classes.
    if len(classes) > max(20, len(table) / 2) and not table.suggested:
        raise InputError(
            f"Column {name!r} of {table.title} has {len(classes):,} different values in {len(table):,} rows, so it "
            f"looks like an id or a measurement. Give {table.dialect.spelling.name('label')} the column of classes."
        )
    first_spellings: dict[str | float, str] = {}
    for label in classes.tolist():
        value = parse_number(label, ".")
        plain = value if abs(value) < 2**53 else unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
        first = first_spellings.setdefault(plain, label)
        if first != label:
            warnings.warn(f"{first!r} and {label!r} look like one label, but are read as two.", stacklevel=2)


def warn_of_minus_one(classes: Sequence[str], if_no_label: str, if_a_class: str) -> None:
    """Point out that -1 among these `classes` may mean no label, with what to do in either case.

    It cannot beside only one other class, or on a scale that has other negative labels.
    """
    negative = [_without_zero_fraction(label) for label in classes if _value_of(label) < 0]
    if negative == [MINUS_ONE] and len(classes) > 2:
        warnings.warn(
            f"The label -1 is taken as a class. If it marks rows with no label, as in scikit-learn, {if_no_label}. "
            f"If it is a class, {if_a_class}.",
            stacklevel=4,
        )


def with_blank_minus_ones(labels: Array) -> Array:
    """Return the `labels` (n,) of `read_labels` with none in place of -1."""
    indices, texts = distinct_texts(labels)
    return np.array(["" if _without_zero_fraction(text) == MINUS_ONE else text for text in texts], dtype=object)[
        indices
    ]


class ClassIndex:
    """Finds a new label among the classes' `names`, by its text or else by its value, so that 1.0 is the class 1."""

    def __init__(self, names: Sequence[str]) -> None:
        self._by_text = index_by_text(names)
        values = list(map(_value_of, names))
        repeats = Counter(values)
        self._by_value = {value: index for index, value in enumerate(values) if value == value and repeats[value] == 1}
        self._are_numbers = _are_numbers(names)

    def of(self, labels: Array) -> Array:
        """Return each label's index (n,), or -1 for one that is no class."""
        inverse, texts = distinct_texts(labels)
        indices = [self._by_text.get(text, self._by_value.get(_value_of(text), -1)) for text in texts]
        return np.array(indices, dtype=int)[inverse]

    def is_no_label(self, text: str) -> bool:
        """Return whether a text that is no class says that the label is missing."""
        return _is_no_label(text, self._are_numbers)
