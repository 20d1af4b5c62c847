"""How one column of a table becomes features."""

from dataclasses import dataclass, field

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.cells import Cells
from tailmargin.data.notes import Notes

# The kinds of column that give features.
NUMBER = "number"
BOOLEAN = "boolean"
CATEGORY = "category"
DATE = "date"
USED_KINDS = (NUMBER, BOOLEAN, CATEGORY, DATE)
# The kinds that are left out.
IDENTIFIER = "identifier"
FREE_TEXT = "free text"
EMPTY = "empty"
LEFT_OUT_KINDS = (IDENTIFIER, FREE_TEXT, EMPTY)

MOST_CATEGORIES = 100


@dataclass(frozen=True)
class Column:
    """What training showed of a column.

    Attributes
    ----------
    medians : what fills a gap: one value for a number, and one for each of a date's four features.
    flagged : whether training had gaps, in which case one more feature marks them.
    categories : all that training had, commonest first. The first 100 get a feature each.
    date_order : "dmy" or "mdy", if the training dates needed one.
    """

    name: str
    kind: str
    medians: list[float] = field(default_factory=list)
    flagged: bool = False
    categories: list[str] = field(default_factory=list)
    date_order: str | None = None

    @property
    def indicators(self) -> list[bool]:
        """For each feature of a column that is used, whether it is 0 or 1 by construction."""
        if self.kind == CATEGORY:
            return [True] * min(len(self.categories), MOST_CATEGORIES)
        measured = [False] * max(len(self.medians), 1)
        return [*measured, True] if self.flagged else measured

    def encode(self, cells: Cells, notes: Notes, binding_dates: bool) -> Array:
        """Return the features (n, k) of `cells`, and count what training did not have in `notes`."""
        if self.kind == CATEGORY:
            return self._one_hot(cells, notes)
        if self.kind == DATE:
            values = date_features(cells, cells.date_order(self.date_order, binding_dates))
        else:
            values = cells.checked_numbers()[:, None]
        return self._with_gaps_filled(values, cells, notes)

    def _one_hot(self, cells: Cells, notes: Notes) -> Array:
        codes, texts = cells.distinct
        index_of = {category: index for index, category in enumerate(self.categories)}
        indices = np.array([index_of.get(category_of(text), -1) for text in texts])[codes]
        note = f"cells of column {self.name!r} hold a category that training did not, and count as none of them"
        notes[note] += int((indices < 0).sum())
        return (indices[:, None] == np.arange(len(self.indicators))).astype(float)

    def _with_gaps_filled(self, values: Array, cells: Cells, notes: Notes) -> Array:
        gaps = np.isnan(values[:, :1])
        if self.flagged:
            return np.hstack([np.where(gaps, self.medians, values), gaps])
        if not gaps.any():
            return values
        if not self.medians:
            raise cells.error_at(gaps, "is a gap, and this model has no value to fill it with. Fill in the cell.")
        note = f"cells of column {self.name!r} are missing, though none were in training, and count as its median"
        notes[note] += int(gaps.sum())
        return np.where(gaps, self.medians, values)


def category_of(text: str) -> str:
    """Return the category that a cell belongs to. Case and spacing do not count, except in a code of one letter."""
    text = text.replace("\x00", "")
    return " ".join(text.casefold().split()) if len(text) > 1 else text


def date_features(cells: Cells, order: str | None) -> Array:
    """Return the days since 1970, the month, the day of the week and the hour, (n, 4). A gap is NaN in all."""
    dates = cells.dates(order)
    days = (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return np.column_stack([days, dates.month, dates.day_of_week, dates.hour]).astype(float)
