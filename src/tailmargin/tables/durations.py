"""Lengths of time as people and programs write them. A time of day is the time since midnight."""

import math
import re

SECONDS_A_DAY = 86400

_AMOUNT = r"\d+(?:[.,]\d+)?"
# 1:06:40 and 10:30 PM, after any days. Python and pandas give the days a sign that the clock does not share.
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>-)?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])m)?"
)
# ISO 8601, without the years and months, which have no fixed length.
_ISO = re.compile(
    rf"(?P<minus>-)?p(?=.*\d)(?:(?P<w>{_AMOUNT})w)?(?:(?P<d>-?{_AMOUNT})d)?"
    rf"(?:t(?:(?P<h>{_AMOUNT})h)?(?:(?P<m>{_AMOUNT})m)?(?:(?P<s>{_AMOUNT})s)?)?"
)
# 1h 30m, and 2 days.
_IN_WORDS = re.compile(
    rf"(?P<minus>-)?(?=\d)(?:(?P<w>{_AMOUNT}) ?w(?:eeks?)?,? ?)?(?:(?P<d>{_AMOUNT}) ?d(?:ays?)?,? ?)?"
    rf"(?:(?P<h>{_AMOUNT}) ?h(?:ours?|rs?)?,? ?)?(?:(?P<m>{_AMOUNT}) ?m(?:inutes?|ins?)?,? ?)?"
    rf"(?:(?P<s>{_AMOUNT}) ?s(?:econds?|ecs?)?)?"
)
_UNITS = {"w": 7 * SECONDS_A_DAY, "d": SECONDS_A_DAY, "h": 3600, "m": 60, "s": 1}
_OTHER_MEANINGS = re.compile(rf"-?{_AMOUNT} ?[wdms]|p\d+[wd]")  # watts, 3D, metres or millions, the 80s, a code
_THOUSANDS = re.compile(r",\d{3}(?!\d)")


def parse_duration(text: str) -> float:
    """Return a duration in seconds, or NaN if `text` is not one. Two fields, as in 1:30, are hours and minutes."""
    text = " ".join(text.casefold().split())
    if match := _CLOCK.fullmatch(text):
        return _clock_seconds(match)
    match = _ISO.fullmatch(text) or _IN_WORDS.fullmatch(text)
    if not match or _THOUSANDS.search(text):  # 1,200 s could have either mark
        return math.nan
    seconds = sum(_amount(match[unit]) * length for unit, length in _UNITS.items())
    return -seconds if match["minus"] else seconds


def is_plainly_duration(text: str) -> bool:
    """Return whether `text` is a duration and could hardly be anything else, as 5m could."""
    return math.isfinite(parse_duration(text)) and not _OTHER_MEANINGS.fullmatch(text.casefold())


def _clock_seconds(match: re.Match[str]) -> float:
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] == "p" else 0)
    clock = 3600 * hours + 60 * int(match["minutes"]) + _amount(match["seconds"])
    return SECONDS_A_DAY * _amount(match["days"]) + (-clock if match["minus"] else clock)


def _amount(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0
