"""How one column of a table becomes features."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from tailmargin.checks import Array
from tailmargin.exceptions import Notes
from tailmargin.tables.categories import FEWEST_FEATURED, category_indices
from tailmargin.tables.cells import Cells
from tailmargin.tables.dates import POSIX_LAST_YEAR, is_serial_date
from tailmargin.tables.durations import SECONDS_A_DAY
from tailmargin.tables.kinds import BOOLEAN, CATEGORY, DATE, DURATION, EMBEDDING, RARE_CELLS
from tailmargin.tables.numbers import is_percentage

_FAR_ABOVE = 5  # times the largest of training
_AS_IN_TRAINING = 2  # times training's share of rare categories, up to which unknown ones are no news


@dataclass(frozen=True)
class Column:
    """What training showed of a column. The defaults are also those of a released model that lacks a field.

    Attributes
    ----------
    medians : what fills a gap: one value for each feature, of which a date has four and an embedding many.
    flagged : whether training had gaps, in which case one more feature marks them.
    categories : all that training had. The first `featured` get a feature each.
    date_order : "dmy" or "mdy", if the training dates needed one or the user gave one.
    counts_days : whether its numbers look like a workbook's durations without their format, which count days.
    zoned : whether its dates name their time zone, or None if only some do.
    serial : whether its dates were numbers, as Excel counts days. New ones may then be either.
    last_year : the latest that a year of two digits can be.
    largest_share : the largest of its numbers in size, if they were written as percentages.
    rare_share : the share of the training cells whose categories were too rare to keep.
    """

    name: str
    kind: str
    medians: list[float] = field(default_factory=list)
    flagged: bool = False
    categories: list[str] = field(default_factory=list)
    date_order: str | None = None
    featured: int = FEWEST_FEATURED
    counts_days: bool = False
    zoned: bool | None = None
    last_year: int = POSIX_LAST_YEAR
    largest_share: float | None = None
    rare_share: float = 0.0
    serial: bool = False

    @property
    def indicators(self) -> list[bool]:
        """For each feature of a column that is used, whether it is 0 or 1 by construction."""
        if self.kind == CATEGORY:
            return [True] * min(len(self.categories), self.featured)
        measured = [False] * max(len(self.medians), 1)
        return [*measured, True] if self.flagged else measured

    def without_rare(self, is_shared: Array, sizes: Array) -> "Column":
        """Return the column with only the categories of this mask, given each one's size. A gap is no category."""
        is_kept = is_shared | (np.array(self.categories, dtype=object) == "")
        categories = list(compress(self.categories, is_kept))
        featured = int(is_kept[: self.featured].sum())
        if not is_kept.all() and not any(categories[:featured]):
            return Column(self.name, RARE_CELLS)
        rare_share = float(sizes[~is_kept].sum() / max(sizes.sum(), 1))
        return replace(self, categories=categories, featured=featured, rare_share=rare_share)

    def encode(self, cells: Cells, notes: Notes) -> Array:
        """Return the features (n, k) of `cells`, and count what training did not have in `notes`."""
        if self.kind == CATEGORY:
            return self._one_hot(cells, notes)
        if self.kind == DATE:
            values = self._dates(cells, notes)
        elif self.kind == BOOLEAN and not cells.released:
            values = cells.checked_truths()[:, None]
        elif self.kind == EMBEDDING:
            values = cells.checked_vectors(len(self.medians))
        elif self.kind == DURATION:
            values = self._seconds(cells, notes)[:, None]
        else:
            values = self._numbers(cells, notes)[:, None]
        return self._with_gaps_filled(values, cells, notes)

    def _one_hot(self, cells: Cells, notes: Notes) -> Array:
        indices = category_indices(cells, self.categories)
        had = "had seldom or never" if self.rare_share else "did not"
        note = f"cells of column {self.name!r} hold a category that training {had}, and count as none of them"
        if (indices < 0).mean() > _AS_IN_TRAINING * self.rare_share:
            notes[note] += int((indices < 0).sum())
        return (indices[:, None] == np.arange(len(self.indicators))).astype(float)

    def _dates(self, cells: Cells, notes: Notes) -> Array:
        values = date_features(cells, cells.new_date_order(self.date_order), self.last_year, self.serial)
        if self.zoned is not None:
            own, trained = ("no", "one") if self.zoned else ("a", "none")
            note = f"dates of column {self.name!r} have {own} time zone and training's had {trained}"
            notes[f"{note}, so their hours may be shifted"] += int((cells.zoned != self.zoned)[~cells.gaps].sum())
        return values

    def _seconds(self, cells: Cells, notes: Notes) -> Array:
        if cells.in_workbook:
            note = f"cells of column {self.name!r} are plain numbers, which count as days, as they do in Excel"
            notes[note] += int(np.isfinite(cells.numbers).sum())
        return cells.checked_seconds()

    def _numbers(self, cells: Cells, notes: Notes) -> Array:
        if self.medians and is_serial_date(self.medians[0]) and cells.mostly_dates:
            spelling = cells.dialect.spelling
            how = f", with {spelling.kind(self.name, DATE)}" if spelling.has("kinds") else ""
            complaint = f"is a date, and training had numbers here. If those were Excel's serial dates, fit again{how}."
            raise cells.error_at(np.isnan(cells.numbers) & ~cells.gaps, complaint)
        if self.largest_share is not None:
            is_far = np.abs(cells.numbers) > _FAR_ABOVE * self.largest_share
            note = f"cells of column {self.name!r} are far above training's percentages. Write 15% as 15% or as 0.15"
            notes[note] += int((is_far & ~cells.where(is_percentage)).sum()) if is_far.any() else 0
        if not self.counts_days:
            return cells.checked_numbers()
        is_duration = np.isfinite(cells.seconds)
        note = f"cells of column {self.name!r} are durations, which count in days, as the training workbook's did"
        notes[note] += int(is_duration.sum())
        return cells.checked_numbers(np.where(is_duration, cells.seconds / SECONDS_A_DAY, cells.numbers))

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


def date_features(cells: Cells, order: str | None, last_year: int = POSIX_LAST_YEAR, serial: bool = False) -> Array:
    """Return the days since 1970, the month, the day of the week and the hour, (n, 4). A gap is NaN in all."""
    dates = cells.dates(order, last_year, serial)
    days = (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    return np.column_stack([days, dates.month, dates.day_of_week, dates.hour]).astype(float)
