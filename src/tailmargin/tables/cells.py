"""What a column's cells hold: numbers, dates, durations, embeddings or words, with gaps."""

from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import islice
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array, fits_in_memory
from tailmargin.exceptions import InputError
from tailmargin.tables.dates import (
    POSIX_LAST_YEAR,
    DayMonthDates,
    from_serial,
    is_serial_date,
    looks_like_date,
    names_a_zone,
    respelt,
    unambiguous,
)
from tailmargin.tables.dialect import RULES, Dialect
from tailmargin.tables.durations import SECONDS_A_DAY, parse_duration
from tailmargin.tables.numbers import parse_number, vector_of
from tailmargin.tables.table import Table, distinct_texts, text_of

GAPS = {"", "na", "n/a", "nan", "nat", "null", "none", "?", "-", "--", ".", "<na>", "<null>", "\\n", "–", "—"}
SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
_TRUTHS = dict.fromkeys(("yes", "y", "t", "on"), 1.0) | dict.fromkeys(("no", "n", "f", "off"), 0.0)
_NUMBER_TYPES = ("floating", "integer", "mixed-integer-float")  # as pandas names those of Python's objects
_SAMPLED_CELLS = 200
_SAMPLED_VECTORS = 50
_SHORT_LIST = 8


def is_spreadsheet_error(text: str) -> bool:
    return text.casefold() in SPREADSHEET_ERRORS


def is_gap(text: str) -> bool:
    """Return whether a cell is empty, or says that its value is missing."""
    return text.casefold() in GAPS or is_spreadsheet_error(text)


def says_missing(text: str) -> bool:
    """Return whether a cell is a gap that could not also mean zero or nothing."""
    return is_gap(text) and text.casefold() not in ("none", "-")


def _is_no_vector(cell: Any) -> bool:
    """Return whether a cell is a gap or an empty list."""
    if isinstance(cell, list | tuple | np.ndarray):
        return not cell.size if isinstance(cell, np.ndarray) else not cell
    return text_of(cell) == "[]" or is_gap(text_of(cell))


class Cells:
    """The column at `index` of a `table` whose decimal mark is `mark`. Each different cell is parsed once.

    `released` is as in `Columns`.
    """

    def __init__(self, table: Table, index: int, mark: str = ".", released: bool = False) -> None:
        self.raw = table.cells[index]
        self.released = released
        self._table = table
        self._index = index
        self._mark = mark

    @property
    def dialect(self) -> Dialect:
        return self._table.dialect

    @property
    def has_todays_rules(self) -> bool:
        return not self.released and self.dialect.rules == RULES

    @property
    def in_workbook(self) -> bool:
        return self._table.is_workbook

    @cached_property
    def distinct(self) -> tuple[Array, list[str]]:
        """Each cell's index (n,) into a list of the different cells as text, and that list."""
        return distinct_texts(self.raw)

    @cached_property
    def _plain_numbers(self) -> Array | None:
        """The cells as numbers (n,), if they all are such or Arrow can parse them all. Otherwise None."""
        if self.raw.dtype.kind in "biuf":
            if isinstance(self.raw, np.ndarray):
                return np.asarray(self.raw, dtype=float)
            return self.raw.to_numpy(dtype=float, na_value=np.nan)
        objects = np.asarray(self.raw) if pd.api.types.is_object_dtype(self.raw.dtype) else None
        if objects is not None and pd.api.types.infer_dtype(objects) in _NUMBER_TYPES:
            with suppress(OverflowError):  # of a whole number with hundreds of digits
                return np.where(pd.isna(objects), np.nan, objects).astype(float)
        is_arrow_text = self.raw.dtype.kind in "OU" and getattr(self.raw.dtype, "storage", None) == "pyarrow"
        if self._mark != "." or not is_arrow_text:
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
        if self.vector_length:
            return np.array(list(map(_is_no_vector, self.raw)), dtype=bool)
        return pd.isna(self.raw) if self.raw.dtype.kind == "M" else self.where(is_gap)

    @cached_property
    def numbers(self) -> Array:
        """The cells as numbers (n,), with NaN where a cell is not one."""
        if self._plain_numbers is not None:
            return self._plain_numbers
        values = self._each(lambda text: parse_number(text, self._mark, scales_percent=not self.released))
        if self._mark != "." and pd.api.types.is_object_dtype(self.raw.dtype):  # real numbers have no locale
            is_real = np.array([isinstance(cell, float | Decimal) for cell in self.raw])
            values[is_real] = np.asarray(self.raw)[is_real].astype(float)
        return values

    def checked_numbers(self, numbers: Array | None = None) -> Array:
        """Return the `numbers` (n,), which by default are the cells'. Refuse a cell that has none and is no gap."""
        numbers = self.numbers if numbers is None else numbers
        self._refuse_unless(np.isfinite(numbers), "is not a finite number. Correct it, or leave the cell empty.")
        return numbers

    def checked_truths(self) -> Array:
        """Return the cells as 0 or 1 (n,). Refuse a cell that is neither, unless it is a gap."""
        from_words = self._each(lambda text: _TRUTHS.get(text.casefold(), np.nan))
        truths = np.where(np.isnan(from_words), self.numbers, from_words)
        self._refuse_unless(np.isin(truths, (0, 1)), "is not true or false. Correct it, or leave the cell empty.")
        return truths

    @cached_property
    def seconds(self) -> Array:
        """The cells as durations (n,) in seconds, with NaN where a cell is not one."""
        if self.raw.dtype.kind == "m":
            return pd.Series(self.raw).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
        return self._each(parse_duration)

    def checked_seconds(self) -> Array:
        """Return `seconds`, and refuse a cell that is neither a duration nor a gap. A workbook's numbers count days."""
        seconds = self.seconds
        if self.in_workbook:
            seconds = np.where(np.isnan(seconds), (self.numbers * SECONDS_A_DAY).round(3), seconds)
        fix = "Write it as 1:30:00 or 90 min, or leave the cell empty."
        self._refuse_unless(np.isfinite(seconds), f"is not a duration. {fix}")
        return seconds

    @cached_property
    def vector_length(self) -> int:
        """The length of the embeddings that nearly all of the first filled cells hold, or 0 if they hold none.

        Short lists are rather tags or the ends of ranges, unless they have fractions and mostly differ.
        """
        if self.raw.dtype.kind not in "OU" or self._plain_numbers is not None:
            return 0
        sample = list(islice((cell for cell in self.raw if not _is_no_vector(cell)), _SAMPLED_VECTORS))
        vectors = [vector for vector in map(vector_of, sample) if vector is not None]
        length = mode(list(map(len, vectors)) or [0])
        alike = np.array([vector for vector in vectors if len(vector) == length])
        if length < 2 or len(alike) < 0.9 * len(sample):
            return 0
        are_measured = (alike % 1 != 0).any() and 2 * len(np.unique(alike, axis=0)) > len(alike)
        return length if length > _SHORT_LIST or are_measured else 0

    def checked_vectors(self, length: int) -> Array:
        """Return the cells as rows (n, `length`) of numbers, which are NaN for a gap. Refuse any other cell."""
        fits_in_memory(f"An embedding of {len(self.raw):,} rows", 8 * len(self.raw) * length, "Use fewer rows.")
        vectors = np.full((len(self.raw), length), np.nan)
        for row, cell in enumerate(self.raw):
            vector = vector_of(cell)
            if vector is not None and len(vector) == length and np.isfinite(vector).all():
                vectors[row] = vector
            elif not _is_no_vector(cell):
                complaint = f"is not a list of {length:,} finite numbers. Correct it, or leave the cell empty."
                raise self._table.cell_error(row, self._index, complaint)
        return vectors

    @property
    def has_serial_dates(self) -> bool:
        """Whether some cells are numbers, and all those could be days as Excel counts them."""
        if self.raw.dtype.kind == "M":
            return False
        numbers = self.numbers[~np.isnan(self.numbers)]
        return bool(len(numbers)) and is_serial_date(numbers.min()) and is_serial_date(numbers.max())

    @property
    def is_boolean(self) -> bool:
        if self._plain_numbers is not None:
            return self.raw.dtype.kind == "b"
        return all(text.casefold() in ("true", "false") or is_gap(text) for text in self.distinct[1])

    @property
    def mostly_dates(self) -> bool:
        if self.raw.dtype.kind == "M":
            return True
        return self.mostly(lambda text: looks_like_date(text if self.released else respelt(text)))

    def where(self, has_form: Callable[[str], bool]) -> Array:
        """Return a mask (n,) of the cells whose text has a form."""
        return self._each(has_form, bool)

    @property
    def zoned(self) -> Array:
        """A mask (n,) of the dates that name their time zone."""
        if self.raw.dtype.kind == "M":
            return ~self.gaps & (getattr(self.raw.dtype, "tz", None) is not None)
        return self.where(names_a_zone)

    def mostly(self, has_form: Callable[[str], bool]) -> bool:
        """Return whether more than half of a sample of the filled cells have a form that no number has."""
        if self._plain_numbers is not None or self.vector_length:
            return False
        codes, texts = self.distinct
        filled = codes[~self.gaps]
        sample = [texts[code] for code in filled[:: max(1, len(filled) // _SAMPLED_CELLS)]]
        return 2 * sum(map(has_form, sample)) > len(sample)

    @cached_property
    def _day_month_dates(self) -> DayMonthDates:
        return DayMonthDates([] if self.raw.dtype.kind == "M" else self.distinct[1])

    def date_order(self, fallback: str | None = None) -> str | None:
        """Return "dmy" or "mdy" as the user gave it or the cells prove it, or else the `fallback`.

        It is None if the user gave no order and no cell needs one.
        """
        dates = self._day_month_dates
        if self.dialect.dates or not dates:
            return self.dialect.dates
        if dates.proved_orders:
            return dates.proved_orders[0]
        if fallback or dates.dotted:
            return fallback or "dmy"
        raise self._date_error(f"has dates such as {dates.example}, which could have the day or the month first")

    def new_date_order(self, trained: str | None) -> str | None:
        """Return the order in which to read new cells, for a model that was `trained` with this one.

        The other rows never decide what a date such as 01/02/2024 means. They can only get the table refused.
        """
        if self.released or self.dialect.dates:
            return self.date_order(trained)
        dates = self._day_month_dates
        proved = dates.proved_orders
        example = dates.ambiguous_example
        if trained in proved:
            return trained
        if example is None:
            return proved[0] if proved else "dmy"
        if trained and proved:
            raise self._date_error(
                f"has its dates as {proved[0]} and the training data had {trained}, so {example} could be either"
            )
        if trained or (dates.dotted and "mdy" not in proved):
            return trained or "dmy"
        raise self._date_error(
            f"has dates such as {example}, and the training data did not show whether the day or the month comes first"
        )

    def dates(self, order: str | None, last_year: int = POSIX_LAST_YEAR, serial: bool = False) -> pd.DatetimeIndex:
        """Return the cells as dates (n,), in UTC where they name a zone. A gap is NaT.

        A year of two digits lies in the century that ends with `last_year`. With `serial`, a number is Excel's.
        """
        if self.raw.dtype.kind == "M":
            return pd.DatetimeIndex(pd.to_datetime(self.raw, utc=True))
        codes, texts = self.distinct
        if serial:
            numbers = self.numbers[np.unique(codes, return_index=True)[1]]
            texts = [from_serial(number) if is_serial_date(number) else text for number, text in zip(numbers, texts)]
        if not self.released:
            texts = [respelt(text, last_year) for text in texts]
        written = [unambiguous(text, order, last_year) for text in texts]
        dates = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)[codes]
        wrong = dates.isna() & ~self.gaps
        if wrong.any() and np.isfinite(self.numbers[wrong.argmax()]):
            fix = "If it is Excel's serial date or a Unix time, write the column as dates, such as 2024-12-31."
            raise self.error_at(wrong, f"is a number in a column of dates. {fix}")
        if wrong.any():
            raise self.error_at(wrong, "cannot be read as a date. Write it as 2024-12-31 13:00, or leave it empty.")
        return dates

    def error_at(self, wrong: Array, complaint: str) -> InputError:
        """Return an error about the first cell of the mask `wrong` (n,)."""
        return self._table.cell_error(int(wrong.argmax()), self._index, complaint)

    def _each(self, read: Callable[[str], float], dtype: type = float) -> Array:
        """Return what `read` makes of each cell's text (n,). It is called once for each different cell."""
        codes, texts = self.distinct
        return np.array(list(map(read, texts)), dtype=dtype)[codes]

    def _refuse_unless(self, is_read: Array, complaint: str) -> None:
        """Refuse the first cell that is neither in the mask `is_read` (n,) nor a gap."""
        wrong = ~is_read & ~self.gaps
        if wrong.any():
            raise self.error_at(wrong, complaint)

    def _date_error(self, cause: str) -> InputError:
        table = self._table
        spelling = table.dialect.spelling
        fix = f"Pass {spelling.setting('dates', 'dmy', 'mdy')}, or write" if spelling.has("dates") else "Write"
        return InputError(f"{table.title}, column {table.columns[self._index]!r} {cause}. {fix} them as 2024-12-31.")
