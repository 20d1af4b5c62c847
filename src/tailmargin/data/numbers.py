"""Numbers as spreadsheets write them: either decimal mark, thousands separators, a typographic minus, a currency."""

import math
import re
from collections.abc import Iterable
from typing import Any

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TRUTH = {"true": 1.0, "false": 0.0}


def _tidy(text: str) -> str:
    text = text.strip().strip("$€£¥%").replace("-$", "-")
    return re.sub(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))", "", text.strip().replace("\u2212", "-"))


def decimal_mark(cells: Iterable[Any], doubted: str) -> tuple[str, str | None]:
    """The mark that most cells prove, and a cell such as 1,234 if nothing settles what a `doubted` mark means."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if isinstance(cell, str) and (last := max(cell.rfind("."), cell.rfind(","))) >= 0:
            mark = cell[last]
            other = ",."[mark == ","]
            if not _GROUPED[mark].fullmatch(text := _tidy(cell)):
                votes[mark] += math.isfinite(parse_number(text, mark))
            elif text.count(mark) > 1:
                votes[other] += 1
            elif mark in doubted:
                doubtful = doubtful or cell
            if max(votes.values()) > 200:
                break
    return max(votes, key=votes.__getitem__), None if any(votes.values()) else doubtful


def parse_number(cell: Any, mark: str) -> float:
    """NaN for anything that is not a number."""
    if not isinstance(cell, str):
        try:
            return float(cell)
        except (TypeError, ValueError):
            return math.nan
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    whole, point, fraction = _tidy(cell).partition(mark)
    if (separator := ",."[mark == ","]) in whole:
        if not _GROUPED[separator].fullmatch(whole):
            return math.nan
        whole = whole.replace(separator, "")
    text = whole + "." * bool(point) + fraction
    return float(text) if _PLAIN.fullmatch(text) else _TRUTH.get(text.lower(), math.nan)
