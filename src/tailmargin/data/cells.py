"""What a column's cells hold: numbers, dates or words, with gaps."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.data.numbers import decimal_mark, parse_number
from tailmargin.data.table import Table, distinct_texts
from tailmargin.exceptions import InputError

_GAPS = {"", "na", "n/a", "nan", "nat", "null", "none", "?", "-", "--", ".", "#n/a", "<na>", "<null>", "\\n", "–", "—"}
_CLOCK = r"([ T,]+\d{1,2}[:.]\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_MONTH_NAMED = re.compile(
    r"(?i)(?=.*\d\d)(\w+,? )?(\d\d?(\.|\w\w)?[ /-]?)?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?,?[ /-]\d.*"
)


def mark_of(table: Table) -> str:
    """The table's decimal mark."""
    if table.dialect.decimal:
        return table.dialect.decimal
    texts = (
        pd.Series(cells).astype("string") for cells in table.cells if not _is_numeric(cells) and cells.dtype.kind != "M"
    )
    marked = (cell for cells in texts for cell in cells[cells.str.contains(r"\d[.,]|[.,]\d", na=False)][:500])
    # Semicolons separate cells where the comma is the decimal mark, and there a point may group thousands.
    mark, doubtful = decimal_mark(marked, ",." if table.separator == ";" else ",")
    if doubtful:
        raise InputError(
            f"{table.title} has numbers such as {doubtful}, whose mark could be for decimals or thousands. "
            "Pass --decimal , or --decimal . to say which mark is the decimal one."
        )
    return mark


def _is_numeric(cells: Any) -> bool:
    return cells.dtype.kind in "biuf"


class Cells:
    """One column of a table. Each different cell is read once."""

    def __init__(self, table: Table, index: int, mark: str) -> None:
        self.table, self.index, self.mark, self.raw = table, index, mark, table.cells[index]

    @cached_property
    def distinct(self) -> tuple[Array, list[str]]:
        return distinct_texts(self.raw)

    @cached_property
    def _plain(self) -> Array | None:
        """The numbers, if nothing needs a closer look."""
        if _is_numeric(self.raw):
            return (
                np.asarray(self.raw, dtype=float)
                if isinstance(self.raw, np.ndarray)
                else self.raw.to_numpy(dtype=float, na_value=np.nan)
            )
        if self.mark != "." or getattr(self.raw.dtype, "storage", None) != "pyarrow":
            return None
        try:
            return self.raw.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            return None

    @cached_property
    def gaps(self) -> Array:
        if self._plain is not None:
            return np.isnan(self._plain)
        codes, texts = self.distinct
        return np.array([text.casefold() in _GAPS for text in texts])[codes]

    @cached_property
    def numbers(self) -> Array:
        """NaN where a cell is not one."""
        if self._plain is not None:
            return self._plain
        codes, texts = self.distinct
        values = np.array([parse_number(text, self.mark) for text in texts])[codes]
        if self.raw.dtype == object and self.mark != ".":  # a workbook's real numbers are not written in any locale
            real = np.array([isinstance(cell, float) for cell in self.raw])
            values[real] = np.asarray(self.raw)[real].astype(float)
        return values

    @property
    def is_boolean(self) -> bool:
        if self._plain is not None:
            return self.raw.dtype.kind == "b"
        return {text.casefold() for text in self.distinct[1]} - _GAPS <= {"true", "false"}

    def checked_numbers(self) -> Array:
        if (wrong := ~np.isfinite(self.numbers) & ~self.gaps).any():
            raise self.table.problem(
                int(wrong.argmax()), self.index, "is not a finite number. Correct it, or leave the cell empty."
            )
        return self.numbers

    @property
    def mostly_dates(self) -> bool:
        if self.raw.dtype.kind == "M" or self._plain is not None:
            return self._plain is None
        codes, texts = self.distinct
        sample = [texts[code] for code in codes[~self.gaps][:: max(1, len(codes) // 200)]]
        return 2 * sum(
            any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED)) for text in sample
        ) > len(sample)

    def date_order(self, usual: str | None = None) -> str | None:
        """dmy or mdy, if the cells need one. It is that asked for, that which they prove, or the `usual` one."""
        if self.raw.dtype.kind == "M" or not (found := list(filter(None, map(_YEAR_LAST.fullmatch, self.distinct[1])))):
            return None
        proved = [order for order, place in (("dmy", 1), ("mdy", 3)) if any(int(match[place]) > 12 for match in found)]
        dotted = "dmy" if all(match[2] == "." for match in found) else None
        if order := self.table.dialect.dates or (proved[0] if proved else usual or dotted):
            return order
        raise InputError(
            f"{self.table.title}, column {self.table.columns[self.index]!r} has dates such as {found[0][0]}, "
            "which could have the day or the month first. "
            "Pass --dates dmy or --dates mdy, or write them as 2024-12-31."
        )

    def dates(self, order: str | None) -> pd.DatetimeIndex:
        """In UTC where they name a zone."""
        if self.raw.dtype.kind == "M":
            return pd.DatetimeIndex(pd.to_datetime(self.raw, utc=True))
        codes, texts = self.distinct
        written = [_year_first(text, order) for text in texts]
        dates = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)[codes]
        if (wrong := dates.isna() & ~self.gaps).any():
            raise self.table.problem(
                int(wrong.argmax()), self.index, "is not a date like the others. Correct it, or leave the cell empty."
            )
        return dates


def _year_first(text: str, order: str | None) -> str | None:
    """pandas would swap the day and the month of a date that is impossible one way round."""
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else f"{19 if int(match[4]) > 68 else 20}{match[4]}"
        return f"{year}-{int(month):02}-{int(day):02}{match[5] or ''}" if int(month) <= 12 else None
    return text if _YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text) else None
