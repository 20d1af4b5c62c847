"""What a column's cells hold: numbers, dates or words, with gaps."""

from functools import cached_property

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.data.dates import DayMonthDates, looks_like_date, unambiguous
from tailmargin.data.numbers import parse_number
from tailmargin.data.table import Table, distinct_texts
from tailmargin.exceptions import InputError

_GAPS = {"", "na", "n/a", "nan", "nat", "null", "none", "?", "-", "--", ".", "#n/a", "<na>", "<null>", "\\n", "–", "—"}


class Cells:
    """The column at `index` of a `table` whose decimal mark is `mark`. Each different cell is parsed once."""

    def __init__(self, table: Table, index: int, mark: str) -> None:
        self.raw = table.cells[index]
        self._table = table
        self._index = index
        self._mark = mark

    @cached_property
    def distinct(self) -> tuple[Array, list[str]]:
        """Each cell's index (n,) into a list of the different cells as text, and that list."""
        return distinct_texts(self.raw)

    @cached_property
    def _plain_numbers(self) -> Array | None:
        """The cells as numbers (n,), if the column is numeric or Arrow can parse it whole. Otherwise None."""
        if self.raw.dtype.kind in "biuf":
            if isinstance(self.raw, np.ndarray):
                return np.asarray(self.raw, dtype=float)
            return self.raw.to_numpy(dtype=float, na_value=np.nan)
        if self._mark != "." or getattr(self.raw.dtype, "storage", None) != "pyarrow":
            return None
        try:
            return self.raw.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            return None

    @cached_property
    def gaps(self) -> Array:
        """A mask (n,) of the cells that are empty or say that their value is missing."""
        if self._plain_numbers is not None:
            return np.isnan(self._plain_numbers)
        codes, texts = self.distinct
        return np.array([text.casefold() in _GAPS for text in texts])[codes]

    @cached_property
    def numbers(self) -> Array:
        """The cells as numbers (n,), with NaN where a cell is not one."""
        if self._plain_numbers is not None:
            return self._plain_numbers
        codes, texts = self.distinct
        values = np.array([parse_number(text, self._mark) for text in texts])[codes]
        if self.raw.dtype == object and self._mark != ".":  # a workbook's real numbers are not written in any locale
            is_real = np.array([isinstance(cell, float) for cell in self.raw])
            values[is_real] = np.asarray(self.raw)[is_real].astype(float)
        return values

    def checked_numbers(self) -> Array:
        """Return `numbers`, or raise an error that names the first cell that is neither a number nor a gap."""
        wrong = ~np.isfinite(self.numbers) & ~self.gaps
        if wrong.any():
            raise self.error_at(wrong, "is not a finite number. Correct it, or leave the cell empty.")
        return self.numbers

    @property
    def is_boolean(self) -> bool:
        if self._plain_numbers is not None:
            return self.raw.dtype.kind == "b"
        return {text.casefold() for text in self.distinct[1]} - _GAPS <= {"true", "false"}

    @property
    def mostly_dates(self) -> bool:
        """Whether more than half of a sample of the filled cells are dates."""
        if self._plain_numbers is not None:
            return False
        if self.raw.dtype.kind == "M":
            return True
        codes, texts = self.distinct
        sample = [texts[code] for code in codes[~self.gaps][:: max(1, len(codes) // 200)]]
        return 2 * sum(map(looks_like_date, sample)) > len(sample)

    def date_order(self, trained: str | None = None, binding: bool = False) -> str | None:
        """Return "dmy" or "mdy", or None if the user gave no order and no cell needs one.

        Without the user's word, the order is the one that the cells prove, or else the one that a model was `trained`
        with. If that is `binding`, cells that prove the other order must not change the meaning of any date.
        """
        if self._table.dialect.dates:
            return self._table.dialect.dates
        dates = DayMonthDates([] if self.raw.dtype.kind == "M" else self.distinct[1])
        if not dates:
            return None
        proved = dates.proved_orders
        if binding and trained and proved:
            if trained in proved:
                return trained
            if example := dates.ambiguous_example:
                cause = (
                    f"has its dates as {proved[0]} and the training data had {trained}, so {example} could be either"
                )
                raise self._date_error(cause)
        if proved:
            return proved[0]
        if trained or dates.dotted:
            return trained or "dmy"
        raise self._date_error(f"has dates such as {dates.example}, which could have the day or the month first")

    def dates(self, order: str | None) -> pd.DatetimeIndex:
        """Return the cells as dates (n,), in UTC where they name a zone. A gap is NaT."""
        if self.raw.dtype.kind == "M":
            return pd.DatetimeIndex(pd.to_datetime(self.raw, utc=True))
        codes, texts = self.distinct
        written = [unambiguous(text, order) for text in texts]
        dates = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)[codes]
        wrong = dates.isna() & ~self.gaps
        if wrong.any():
            raise self.error_at(wrong, "is not a date like the others. Correct it, or leave the cell empty.")
        return dates

    def error_at(self, wrong: Array, complaint: str) -> InputError:
        """Return an error about the first cell of the mask `wrong` (n,)."""
        return self._table.cell_error(int(wrong.argmax()), self._index, complaint)

    def _date_error(self, cause: str) -> InputError:
        table = self._table
        spelling = table.dialect.spelling
        fix = f"Pass {spelling.setting('dates', 'dmy', 'mdy')}, or write" if spelling.has("dates") else "Write"
        return InputError(f"{table.title}, column {table.columns[self._index]!r} {cause}. {fix} them as 2024-12-31.")
