"""Which categories a column has, which of them get a feature, and which one a new cell means."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from tailmargin.checks import Array
from tailmargin.csv_text import index_by_text
from tailmargin.tables.cells import Cells, is_spreadsheet_error, says_missing
from tailmargin.tables.numbers import parse_number

# A column has a feature for each category, up to a number between these two that keeps all such features
# of a table below 400 MB.
FEWEST_FEATURED = 100
_MOST_FEATURED = 1000
_MOST_VALUES = 5 * 10**7
_SIGNIFICANCE = 0.05
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ t]00:00:00(\.0+)?$")


def category_of(text: str) -> str:
    """Return the category that a cell belongs to. Case and spacing do not count, except in a code of one letter."""
    text = text.replace("\x00", "")
    return " ".join(text.casefold().split()) if len(text) > 1 else text


def distinct_categories(cells: Cells) -> list[str]:
    """Return the category of each of the different cells. A spreadsheet's error is an empty cell."""
    texts = cells.distinct[1]
    if not cells.released:
        texts = ["" if is_spreadsheet_error(text) else text for text in texts]
    return list(map(category_of, texts))


def category_sizes(cells: Cells) -> Counter[str]:
    """Return how many cells each category has."""
    sizes = Counter[str]()
    for category, size in zip(distinct_categories(cells), np.bincount(cells.distinct[0]).tolist()):
        sizes[category] += size
    return sizes


def commonest_first(cells: Cells) -> list[str]:
    """Return the categories of a training column."""
    sizes = category_sizes(cells)
    return sorted(sizes, key=lambda category: (-sizes[category], category))


def most_featured(rows: int, category_counts: Sequence[int]) -> int:
    """Return how many categories of a column get a feature, in a table with so many `rows` and columns of so many."""
    limits = np.arange(FEWEST_FEATURED, _MOST_FEATURED + 1)
    features = np.minimum.outer(limits, category_counts).sum(axis=1)
    return int(limits[rows * features <= _MOST_VALUES].max(initial=FEWEST_FEATURED))


def telling_first(cells: Cells, categories: list[str], labels: Array) -> list[str]:
    """Return a column's `categories` with those that clearly belong to one of the `labels` (n,) before the rest.

    Weaker evidence is not used, since held-out scores could not tell that the labels had made the choice.
    """
    is_telling = _belong_to_a_class(category_indices(cells, categories), labels)
    return [categories[index] for index in np.argsort(~is_telling, kind="stable")]


def _belong_to_a_class(indices: Array, labels: Array) -> Array:
    """Return a mask of the categories, numbered as in `indices` (n,), that hold more of a class than chance would."""
    class_shares = np.bincount(labels) / len(labels)
    sizes = np.bincount(indices)
    pairs, counts = np.unique(indices * len(class_shares) + labels, return_counts=True)
    categories, classes = np.divmod(pairs, len(class_shares))
    chances = bdtrc(counts - 1, sizes[categories], class_shares[classes])
    is_telling = np.zeros(len(sizes), dtype=bool)
    is_telling[categories[chances * len(pairs) < _SIGNIFICANCE]] = True
    return is_telling


def category_indices(cells: Cells, categories: Sequence[str]) -> Array:
    """Return each cell's index (n,) among the `categories`, or -1.

    Formats write one value in several ways, as 01234, 1234 and 1234.0. So a cell that is not among the categories means
    the one that has its value, if exactly one has.
    """
    index_of = index_by_text(categories)
    found = distinct_categories(cells)
    indices = np.array([index_of.get(category, -1) for category in found])
    if (indices < 0).any() and not cells.released:
        values = list(map(value_of, categories))
        repeats = Counter(values)
        index_of_value = {value: index for index, value in enumerate(values) if repeats[value] == 1}
        for position in np.flatnonzero(indices < 0):
            indices[position] = index_of_value.get(value_of(found[position]), -1)
    return indices[cells.distinct[0]]


def value_of(category: str) -> float | str:
    """Return a category's number if a float holds that exactly, "" for a gap, or its text with no time of midnight."""
    if says_missing(category):
        return ""
    number = parse_number(category, ".")
    return number if math.isfinite(number) and abs(number) < 2**53 else _MIDNIGHT.sub("", category)
