"""Dates as people write them."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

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
_MONTH = (
    r"(?:jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)"
)
_WHOLE_MONTH = re.compile(rf"(?i)(?<![a-z]){_MONTH}(?![a-z])")
_FULL_YEAR = re.compile(r"(?<!\d)(?<!:\d\d[+-])(?<! [+-])\d{4}(?!\d)")  # and no zone's offset
# 15-Mar-72, Mar 15, 72 and Excel's Mar-72. The groups are what stands before the year, and the year.
_SHORT_YEAR = re.compile(
    rf"(?i)(\d(?:\.|\w\w)?[ /-]?{_MONTH}\.?,?[ /-]|{_MONTH}\.?[ /-]\d\d?(?:\w\w)?,?[ /-]|^{_MONTH}[/-](?=\d\d$))"
    r"(\d\d)(?![\d:.])"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:[\d:.Z+-]+)?")
# Times that pandas refuses or misreads, each with what to write in its place.
_RESPELLINGS = (
    (re.compile(r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)"), r"\1-\2-\3 \4:\5:\6"),  # 20240124T130000
    (re.compile(r"(?<=/\d{4}):(?=\d\d:)"), " "),  # 24/Jan/2024:13:00:00
    (re.compile(r"(?<=\d\d )(\d\d?)\.(\d\d)\.(\d\d)"), r"\1:\2:\3"),  # 13.00.00
    (re.compile(r"(?<=\d\d )(\d\d?)\.(\d\d)\b"), r"\1:\2"),
    (re.compile(r" ?(?:GMT|UTC)([+-][\d:]+)(?: \(.*\))?$"), r" \1"),  # pandas would reverse the sign of GMT-0800
)
_ZONE = re.compile(r"\d:\d\d.*(Z|UTC|GMT|[+-]\d\d?(:?\d\d)?)$")
_EXCELS_DAY_ZERO = datetime(1899, 12, 30)
_SERIAL_DAYS = (3000, 73_000)  # from 1908 to 2099
POSIX_LAST_YEAR = 2068  # the latest that a year of two digits can be, unless more is known


def looks_like_date(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def is_serial_date(number: float) -> bool:
    """Return whether a number could be a day as Excel counts them, such as 45292 for the first of 2024."""
    return bool(_SERIAL_DAYS[0] <= number <= _SERIAL_DAYS[1])


def from_serial(number: float) -> str:
    return (_EXCELS_DAY_ZERO + timedelta(seconds=round(86400 * number))).isoformat()


def respelt(text: str, last_year: int = POSIX_LAST_YEAR) -> str:
    """Return a date with its time as pandas expects it, and with a year of four digits beside a month's name.

    What only seems to name a month, as Marketing 2024 does, or has no year, gives "".
    """
    if _ISO.fullmatch(text):  # which most are
        return text
    for form, replacement in _RESPELLINGS:
        text = form.sub(replacement, text)
    if not _MONTH_NAMED.fullmatch(text):
        return text
    if not _FULL_YEAR.search(text):
        text = _SHORT_YEAR.sub(lambda match: match[1] + _full_year(match[2], last_year), text, count=1)
    return text if _WHOLE_MONTH.search(text) and _FULL_YEAR.search(text) else ""


def names_a_zone(text: str) -> bool:
    return bool(_ZONE.search(respelt(text)))


def has_short_year(text: str) -> bool:
    """Return whether a date leaves its century open."""
    if _FULL_YEAR.search(text) or _COMPACT.fullmatch(text):
        return False
    return not _FULL_YEAR.match(respelt(text))  # as 20240124T130000 starts with one


def _full_year(digits: str, last_year: int) -> str:
    return str(last_year - (last_year - int(digits)) % 100)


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


def unambiguous(text: str, order: str | None, last_year: int = POSIX_LAST_YEAR) -> str | None:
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
        year = _full_year(year, last_year)
    return f"{year}-{int(month):02}-{int(day):02}{time}" if int(month) <= 12 else None
