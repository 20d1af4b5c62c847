"""Dates as people write them."""

import re
from collections.abc import Sequence

_CLOCK = r"([ T,]+\d{1,2}[:.]\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}")
# The groups are the first number, the separator, the second number, the year and the time of day.
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_MONTH_NAMED = re.compile(
    r"(?i)(?=.*\d\d)(\w+,? )?(\d\d?(\.|\w\w)?[ /-]?)?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?,?[ /-]\d.*"
)
# 20240131 and 2024-01, which are dates only in a column that is known to hold dates.
_COMPACT = re.compile(r"((?:19|20)\d\d)(?:(\d\d)(\d\d)(?:\.0)?|[-/](\d\d))")
_LAST_YEAR_OF_THIS_CENTURY = 68  # as POSIX reads a year of two digits


def looks_like_date(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


class DayMonthDates:
    """Those of some `texts` that are dates like 01/02/2024, whose day or month may come first."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]

    def __bool__(self) -> bool:
        return bool(self._matches)

    @property
    def example(self) -> str:
        return self._matches[0][0]

    @property
    def proved_orders(self) -> list[str]:
        """Those of "dmy" and "mdy" that some date proves, by a day above 12."""
        day_groups = {"dmy": 1, "mdy": 3}
        return [order for order, day in day_groups.items() if any(int(match[day]) > 12 for match in self._matches)]

    @property
    def ambiguous_example(self) -> str | None:
        """A date that the two orders read as different days, if there is one."""
        for match in self._matches:
            first, second = int(match[1]), int(match[3])
            if first != second and max(first, second) <= 12:
                return match[0]
        return None

    @property
    def dotted(self) -> bool:
        """Whether all are written with points, as only those who put the day first do."""
        return all(match[2] == "." for match in self._matches)


def unambiguous(text: str, order: str | None) -> str | None:
    """Return a date in a form that pandas cannot misread, or None if `text` is no date in this `order`.

    Left to itself, pandas would swap the day and the month of a date that is impossible one way round.
    """
    if compact := _COMPACT.fullmatch(text):
        month = compact[2] or compact[4]
        return f"{compact[1]}-{month}-{compact[3] or '01'}" if int(month) <= 12 else None
    match = _YEAR_LAST.fullmatch(text)
    if not match:
        return text if looks_like_date(text) else None
    first, _, second, year, time = match.groups(default="")
    day, month = (first, second) if order == "dmy" else (second, first)
    if len(year) == 2:
        year = f"{20 if int(year) <= _LAST_YEAR_OF_THIS_CENTURY else 19}{year}"
    return f"{year}-{int(month):02}-{int(day):02}{time}" if int(month) <= 12 else None
