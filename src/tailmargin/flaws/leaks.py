"""Inputs that restate the label. New data will lack them, so every estimate would be far too good."""

import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaln

from tailmargin.checks import Array
from tailmargin.sampling import capped_sample
from tailmargin.spelling import Spelling, quoted
from tailmargin.tables.kinds import CATEGORY, DATE, matrix_columns

if TYPE_CHECKING:
    from tailmargin.tables.column import Column
    from tailmargin.tables.columns import Columns

_NEARLY_ALL = 0.98  # of the rows, with the classes weighted equally
_MOST_COLUMNS = 200  # a wider table is pixels or an embedding, whose columns nobody wrote
_MOST_ROWS = 5000
_SIGNIFICANCE = 1e-4


@dataclass(frozen=True)
class Leaks:
    """The `columns` that each give the label alone, and whether the texts `hold_labels`.

    The `recodings` are those of the columns that say nothing else, and so are the label in other words.
    """

    columns: tuple[str, ...] = ()
    recodings: tuple[str, ...] = ()
    hold_labels: bool = False

    def warn(self, spelling: Spelling) -> None:
        if self.recodings:
            how = f" {spelling.name('kinds')} keeps a column that it names." if spelling.has("kinds") else ""
            warnings.warn(f"Left out {quoted(self.recodings)}, which only recodes the label.{how}", stacklevel=3)
        if used := [name for name in self.columns if name not in self.recodings]:
            how = f" with {spelling.name('ignore')}" if spelling.has("ignore") else ""
            warnings.warn(
                f"Column {quoted(used)} alone gives the label. If it is not known before the label "
                f"is, it is a leak and the estimated errors are far too low: leave it out{how}.",
                stacklevel=3,
            )
        if self.hold_labels:
            warnings.warn(
                "Each text holds its own label. If new texts will not, it is a leak and the estimated errors are far "
                "too low: remove the label from the texts.",
                stacklevel=3,
            )


def leaks_in_texts(texts: Array, names: Array, labels: Array) -> Leaks:
    """Return whether nearly all `texts` (N,) hold the name of their own class, and few that of another."""
    phrases = np.array([_words(name) for name in names])
    rows = capped_sample(labels, _MOST_ROWS, least=2)
    sampled = np.array([_words(text[:1000] + " " + text[-1000:]) for text in texts[rows]], dtype=object)

    def share_holding(classes: Array) -> float:
        return _balanced_mean(labels[rows], [phrase in text for phrase, text in zip(phrases[classes], sampled)])

    others = (labels[rows] + 1) % len(names)
    holds_own = share_holding(labels[rows]) >= _NEARLY_ALL
    return Leaks(hold_labels=holds_own and share_holding(others) < 0.5 and _is_beyond_chance(labels, 1))


def _words(text: object) -> str:
    return " " + " ".join(re.findall(r"[^\W_]+", str(text).casefold())) + " "


def leaks_in_table(columns: "Columns", features: Array, names: Array, labels: Array) -> Leaks:
    """Return the columns whose values or gaps give the label, from the `features` (N, d) that they were encoded as.

    A column of a bare matrix must have one value for each class, since a simulated one may well part the classes.
    """
    named = [column.name for column in columns.all] != matrix_columns(len(columns.all))
    if len(columns.used) > _MOST_COLUMNS or not _is_beyond_chance(labels, len(columns.used)):
        return Leaks()
    rows = capped_sample(labels, _MOST_ROWS, least=2)
    found = []
    recodings = []
    for column, block in zip(columns.used, np.split(features[rows], columns.feature_starts[1:], axis=1)):
        values = block @ np.arange(1, block.shape[1] + 1) if column.kind == CATEGORY else block[:, 0]
        may_leak = column.kind != DATE and (named or len(np.unique(values)) <= labels.max() + 1)
        by_values = may_leak and _gives_label(values, labels[rows], ordered=column.kind != CATEGORY)
        by_gaps = column.kind != CATEGORY and column.flagged and _gives_label(block[:, -1], labels[rows], ordered=False)
        if by_values or by_gaps:
            found.append(column.name)
        if by_gaps or (by_values and _only_recodes(column, values, names[labels[rows]], len(names))):
            recodings.append(column.name)
    return Leaks(tuple(found), tuple(recodings))


def _only_recodes(column: "Column", values: Array, names: Array, classes: int) -> bool:
    """Return whether a column that gives the label has one value for each class, or categories that name theirs.

    Its rows have these `values` (n,), and their classes these `names` (n,).
    """
    sizes = np.sort(np.unique(values, return_counts=True)[1])
    if sizes[-classes:].sum() >= _NEARLY_ALL * len(values) and len(sizes) <= 2 * classes:
        return True
    if column.kind != CATEGORY:
        return False
    cells = np.array(["", *column.categories], dtype=object)[values.round().astype(int)]
    return bool(np.mean([_words(name) in _words(cell) for name, cell in zip(names, cells)]) >= _NEARLY_ALL)


def _gives_label(values: Array, labels: Array, ordered: bool) -> bool:
    """Return whether the `values` (n,) tell nearly every row's class.

    Each value belongs to the class that has it most. It must recur in that class, or if the values are `ordered`,
    occur once and continue a run of that class's values. There must be few such runs.
    """
    _, codes = np.unique(values, return_inverse=True)
    tally = np.zeros((codes.max() + 1, labels.max() + 1))
    np.add.at(tally, (codes, labels), 1)
    owners = (tally / tally.sum(axis=0)).argmax(axis=1)
    is_vouched_for = tally[np.arange(len(tally)), owners] > 1
    if ordered:
        as_the_next = owners[1:] == owners[:-1]
        is_vouched_for |= (tally.sum(axis=1) == 1) & (np.r_[as_the_next, False] | np.r_[False, as_the_next])
        if np.count_nonzero(~as_the_next) > max(len(tally.T), (1 - _NEARLY_ALL) * len(labels)):
            return False
    return _balanced_mean(labels, (owners[codes] == labels) & is_vouched_for[codes]) >= _NEARLY_ALL


def _balanced_mean(labels: Array, values: object) -> float:
    """Return the mean of the classes' means of `values` (n,). A class of one row shows nothing, and is left out."""
    counts = np.bincount(labels)
    means = np.bincount(labels, np.asarray(values, dtype=float)) / counts
    return float(means[counts > 1].mean()) if counts.max() > 1 else 0.0


def _is_beyond_chance(labels: Array, tries: int) -> bool:
    """Return whether so many random orders of the rows would almost never sort them by class."""
    counts = np.bincount(labels)
    log_chance = gammaln(len(counts) + 1) + gammaln(counts + 1).sum() - gammaln(len(labels) + 1)
    return bool(log_chance + np.log(tries) < np.log(_SIGNIFICANCE))
