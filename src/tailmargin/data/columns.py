"""How each column of a table becomes features."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from sklearn.preprocessing import OneHotEncoder

from tailmargin.checks import Array
from tailmargin.data.cells import Cells, mark_of
from tailmargin.data.table import Table
from tailmargin.exceptions import InputError

NUMBER, BOOLEAN, CATEGORY, DATE = "number", "boolean", "category", "date"
_IDENTIFIER, _TEXT, _EMPTY = "identifier", "free text", "empty"  # the kinds that are left out
_MOST_CATEGORIES = 100
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key|row|no|nr)([\W_]|$)|^unnamed)|[a-z]I[Dd]$")


@dataclass(frozen=True)
class Column:
    """A gap in numbers or dates becomes their `medians`, and is `flagged` by one more feature if training had gaps.

    Of the `categories` seen in training, the first 100 are the commonest and get a feature each.
    """

    name: str
    kind: str
    medians: list[float] = field(default_factory=list)
    flagged: bool = False
    categories: list[str] = field(default_factory=list)
    date_order: str | None = None

    @property
    def indicators(self) -> list[bool]:
        """For each of its features, whether it is 0 or 1 by construction."""
        return [False] * len(self.medians) + [True] * (self.flagged + len(self.categories[:_MOST_CATEGORIES]))

    def encode(self, cells: Cells, notes: Counter[str]) -> Array:
        if self.kind == CATEGORY:
            codes, texts = cells.distinct
            place = {category: index for index, category in enumerate(self.categories)}
            places = np.array([place.get(_category(text), -1) for text in texts])[codes]
            notes[
                f"cells of column {self.name!r} hold a category that training did not, and count as none of them"
            ] += int((places < 0).sum())
            encoder = OneHotEncoder(
                categories=[range(sum(self.indicators))], handle_unknown="ignore", sparse_output=False
            )
            return encoder.fit([[0]]).transform(places[:, None])
        values = (
            _date_parts(cells, cells.date_order(self.date_order))
            if self.kind == DATE
            else cells.checked_numbers()[:, None]
        )
        if not (gaps := np.isnan(values[:, :1])).any() and not self.flagged:
            return values
        if not self.medians:
            raise cells.table.problem(
                int(gaps.argmax()), cells.index, "is a gap, which this older model cannot fill. Fit it again."
            )
        notes[f"cells of column {self.name!r} are missing, though none were in training, and count as its median"] += (
            int(gaps.sum()) * (not self.flagged)
        )
        return np.hstack([np.where(gaps, self.medians, values), *[gaps] * self.flagged])


@dataclass(frozen=True, eq=False)
class Columns:
    """One for each column of the table that was fitted, in its order."""

    all: list[Column]

    @classmethod
    def of(cls, table: Table, labels: Array, keep_numbers: bool = False) -> "Columns":
        """With `keep_numbers`, a column that looks like a row number is pointed out but used."""
        mark, columns = mark_of(table), []
        in_blocks = np.count_nonzero(np.diff(labels)) < min(len(labels) / 10, 3 * (labels.max() + 1))
        for index, name in enumerate(table.columns):
            cells = Cells(table, index, mark)
            columns.append(_read(cells, name))
            if columns[-1].kind == NUMBER and len(table.columns) > 1 and len(table) >= 20:
                counts = _counts_rows(cells.numbers, name)
                if counts and not keep_numbers:
                    columns[-1] = Column(name, _IDENTIFIER)
                elif counts or (in_blocks and _sorted(cells.numbers)):
                    warnings.warn(
                        f"Column {name!r} follows the order of the rows. If it is an identifier or a time stamp, leave "
                        "it out: it would make the estimated errors too low.",
                        stacklevel=4,
                    )
        result = cls(columns)
        if not result.used:
            raise InputError(f"{table.title} has no column of features. {result.left_out()}")
        if result.left_out():
            warnings.warn(result.left_out(), stacklevel=4)
        return result

    @cached_property
    def used(self) -> list[Column]:
        return [column for column in self.all if column.kind in (NUMBER, BOOLEAN, CATEGORY, DATE)]

    @cached_property
    def plain(self) -> bool:
        """Whether the features are the columns as they stand."""
        return all(column.kind in (NUMBER, BOOLEAN) and not column.flagged for column in self.all)

    @property
    def indicators(self) -> Array:
        return np.array([each for column in self.used for each in column.indicators])

    def names(self, kind: str) -> list[str]:
        return [column.name for column in self.all if column.kind == kind]

    def left_out(self) -> str:
        parts = [
            f"{', '.join(map(repr, names))} ({kind})"
            for kind in (_IDENTIFIER, _TEXT, _EMPTY)
            if (names := self.names(kind))
        ]
        hint = " To learn from a text, name its column with --text." * bool(self.names(_TEXT))
        return f"Left out {'; '.join(parts)}.{hint}" if parts else ""

    def encode(self, table: Table, notes: Counter[str] | None = None) -> Array:
        """`table` has all the columns or just the used ones, in order. What was unexpected is counted in `notes` if
        they are given, and else warned of."""
        matrix, found = table.matrix, Counter[str]() if notes is None else notes
        if self.plain and matrix is not None and matrix.dtype.kind in "biuf" and np.isfinite(matrix).all():
            return matrix if matrix.dtype.kind == "f" and matrix.itemsize > 2 else matrix.astype(float)
        mark, given = mark_of(table), self.all if len(table.columns) == len(self.all) else self.used
        parts = [
            column.encode(Cells(table, index, mark), found)
            for index, column in enumerate(given)
            if column.indicators or column.kind == NUMBER
        ]
        if notes is None:
            warn_of(found)
        return np.hstack(parts)


def warn_of(notes: Counter[str]) -> None:
    for note, count in (+notes).items():
        warnings.warn(f"{count:,} {note}.", stacklevel=5)


def _read(cells: Cells, name: str) -> Column:
    filled = ~cells.gaps
    if not filled.any() and (cells.raw.dtype.kind in "fM" or len(set(cells.distinct[1])) == 1):
        return Column(name, _EMPTY)
    if cells.raw.dtype != "category" and filled.any():
        if cells.mostly_dates:
            order = cells.date_order()
            return Column(
                name, DATE, np.median(_date_parts(cells, order)[filled], axis=0).tolist(), not filled.all(), [], order
            )
        if _mostly_numbers(cells, filled):
            values = cells.checked_numbers()[filled]
            median = float(np.median(values[:: max(1, len(values) // 2000)]))
            return Column(name, BOOLEAN if cells.is_boolean else NUMBER, [median], not filled.all())
    codes, texts = cells.distinct
    sizes = Counter[str]()
    for text, size in zip(texts, np.bincount(codes).tolist()):
        sizes[_category(text)] += size
    different, wordy = len(sizes.keys() - {""}), np.mean([text.count(" ") for text in texts]) >= 4
    if (
        different > max(20, filled.sum() / 2)
        or different >= filled.sum() >= 8
        or (wordy and different > _MOST_CATEGORIES)
    ):
        return Column(name, _TEXT if wordy else _IDENTIFIER)
    return Column(name, CATEGORY, categories=sorted(sizes, key=lambda category: (-sizes[category], category)))


def _mostly_numbers(cells: Cells, filled: Array) -> bool:
    """Words among numbers are stray, unless they are levels of a short scale, as in 2, 4, more."""
    words = filled & np.isnan(cells.numbers)
    if not words.any():
        return True
    scale = words.sum() >= max(3, 0.1 * filled.sum()) and len(np.unique(cells.numbers[filled & ~words])) <= 12
    return bool(2 * words.sum() <= filled.sum() and not scale)


def _category(text: str) -> str:
    """Case and spacing do not count, except in a code of one letter."""
    text = text.replace("\x00", "")
    return " ".join(text.casefold().split()) if len(text) > 1 else text


def _date_parts(cells: Cells, order: str | None) -> Array:
    """Days since 1970, the month, the day of the week and the hour."""
    dates = cells.dates(order)
    days = (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return np.column_stack([days, dates.month, dates.dayofweek, dates.hour]).astype(float)


def _counts_rows(values: Array, name: str) -> bool:
    """Whole numbers that go up one at a time, or are all different and either close together or named as an id."""
    if (values[:20] % 1 != 0).any() or (values % 1 != 0).any():
        return False
    steps = np.diff(values)
    if max((steps == 1).mean(), (steps == -1).mean()) > 0.85:
        return True
    different = len(np.unique(values[:200])) == len(values[:200]) and len(np.unique(values)) == len(values)
    return different and bool(_ID_NAME.search(name) or (len(values) >= 30 and np.ptp(values) < 2 * len(values)))


def _sorted(values: Array) -> bool:
    return any(bool((steps[:20] > 0).all() and (steps > 0).all()) for steps in (np.diff(values), -np.diff(values)))
