"""Numbers as spreadsheets write them: either decimal mark, thousands separators, currencies, percentages and debts."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tailmargin.checks import Array

_OTHER_MARK = {".": ",", ",": "."}
_IN_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d+))?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
# Full-width characters and the typographic minus. Unicode's own normalisation would also turn 10² into 102.
_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: ord("-")}
_CURRENCY = "$£¥\u20a0-\u20c0\uffe1\uffe5"
_SIGN_AT_AN_END = re.compile(rf"(?<![\d.,])[{_CURRENCY}%]\s*|\s*[{_CURRENCY}%](?!\s*[\d.,])")
_NEGATIVE = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,][^-]*?)\s*-")  # as accountants write it
_ACCOUNTING_ZERO = re.compile(rf"[{_CURRENCY}]\s*-|-\s*[{_CURRENCY}]")
_TRUTH = {"true": 1.0, "false": 0.0}
_ENOUGH_VOTES = 200


def parse_number(cell: Any, mark: str, scales_percent: bool = True) -> float:
    """Return the value of a cell whose decimal mark is `mark`, or NaN if it is not a number.

    15% is 0.15 as it is in a spreadsheet, or 15 without `scales_percent`.
    """
    if not isinstance(cell, str):
        try:
            return float(cell)
        except (TypeError, ValueError):
            return math.nan
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    whole, has_mark, fraction = _without_decoration(cell).partition(mark)
    thousands_mark = _OTHER_MARK[mark]
    if thousands_mark in whole:
        if not _IN_THOUSANDS[thousands_mark].fullmatch(whole):
            return math.nan
        whole = whole.replace(thousands_mark, "")
    text = f"{whole}.{fraction}" if has_mark else whole
    plain = _PLAIN.fullmatch(text)
    if not plain:
        return _TRUTH.get(text.lower(), math.nan)
    if scales_percent and is_percentage(cell):
        return float(f"{plain[1]}e{int(plain[2] or 0) - 2}")  # dividing by 100 would round a second time
    return float(text)


def is_percentage(cell: str) -> bool:
    return "%" in cell.translate(_TO_ASCII)


def is_ambiguous(cell: str, marks: str = ".,") -> bool:
    """Return whether a cell, such as 1,234, has one of these `marks` where it could be for decimals or thousands."""
    text = _without_decoration(cell)
    return any(text.count(mark) == 1 and _IN_THOUSANDS[mark].fullmatch(text) for mark in marks)


def proved_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells prove, as 1,5 and 1.234.567 prove the comma. None if no cell does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        text = _without_decoration(cell)
        last_mark = "." if text.rfind(".") > text.rfind(",") else ","
        if not _IN_THOUSANDS[last_mark].fullmatch(text):
            votes[last_mark] += math.isfinite(parse_number(text, last_mark))
        elif text.count(last_mark) > 1:
            votes[_OTHER_MARK[last_mark]] += 1
        if max(votes.values()) > _ENOUGH_VOTES:
            break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _without_decoration(text: str) -> str:
    """Return `text` with any minus plain and in front, and no currency, percent sign or spaces between thousands."""
    text = text.translate(_TO_ASCII).strip()
    if _ACCOUNTING_ZERO.fullmatch(text):
        return "0"
    text = _SIGN_AT_AN_END.sub("", text).strip()
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return _SPACED_THOUSANDS.sub("", text)


def vector_of(cell: Any) -> Array | None:
    """Return the numbers (d,) in a list, or in one as JSON or NumPy writes it. Any other cell gives None."""
    try:
        if isinstance(cell, str) and cell.startswith("[") and cell.endswith("]"):
            return np.array(cell[1:-1].replace(",", " ").split(), dtype=float)
        vector = np.asarray(cell)
    except ValueError:
        return None
    return vector if vector.ndim == 1 and vector.dtype.kind in "iuf" else None
