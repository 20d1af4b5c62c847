"""Which category a string means, as regular expressions that a graph can hold.

ONNX can fold case only through the machine's locale, which a service may lack. Its expressions are those of RE2.
"""

import re
import unicodedata
from collections import Counter
from functools import cache

import numpy as np

from tailmargin.model.export.graph import Value
from tailmargin.tables.categories import value_of
from tailmargin.tables.cells import GAPS, SPREADSHEET_ERRORS, says_missing

_SPACE = r"[\s\x{b}\x{85}\x{a0}\x{2000}-\x{200a}\x{202f}\x{3000}]"
_MOST_CHARACTERS = 20_000  # of one expression, which keeps it within RE2's memory


def category_numbers(cells: Value, categories: list[str], featured: int, released: bool) -> Value:
    """Return the position (n,) from 1 of each cell's category among the first `featured`, or 0.

    Each bit of that number has its own expressions, so a thousand categories take a few dozen.
    """
    patterns = _patterns(categories, released)[:featured]
    numbers = cells.graph.op("Expand", 0, cells.op("Shape"))
    for bit in (1 << place for place in range(featured.bit_length())):
        chosen = [pattern for number, pattern in enumerate(patterns, 1) if number & bit]
        count = min(sum(map(len, chosen)) // _MOST_CHARACTERS + 1, len(chosen))
        for part in range(count):
            expression = f"{_SPACE}*(?:{'|'.join(chosen[part::count])}){_SPACE}*"
            numbers = numbers + cells.op("RegexFullMatch", pattern=expression).cast(np.int64) * bit
    return numbers


def _patterns(categories: list[str], released: bool) -> list[str]:
    """Return for each category an expression for its spellings. As in a table, one value may be written many ways."""
    values = list(map(value_of, categories))
    repeats = Counter(values)
    patterns = []
    for category, value in zip(categories, values):
        forms = [_spelt(category)]
        if not released and value == "" and (not category or repeats[value] == 1):
            forms += map(_spelt, sorted(SPREADSHEET_ERRORS))
        if not released and repeats[value] == 1:
            if value == "":
                forms += [_spelt(word) for word in sorted(GAPS) if says_missing(word)]
            elif isinstance(value, float):
                forms += _of_number(value)
        patterns.append("|".join(forms))
    return patterns


def _spelt(category: str) -> str:
    """Return the expression for a category in any case and spacing. A code of one letter keeps its case."""
    if len(category) < 2:
        return _escaped(category)
    parts = re.split(f"({'|'.join(_expanding())}| )", category)
    spelt = [f"(?:{_escaped(part)}|{_expanding()[part]})" if part in _expanding() else _escaped(part) for part in parts]
    pattern = "".join(f"{_SPACE}+" if part == " " else each for part, each in zip(parts, spelt))
    decomposed = unicodedata.normalize("NFD", category)
    return f"(?i:{pattern}|{_escaped(decomposed)})" if decomposed != category else f"(?i:{pattern})"


@cache
def _expanding() -> dict[str, str]:
    """Return the Latin letters that become several without their case, such as ß, by what they become."""
    return {letter.casefold(): letter for letter in map(chr, range(0x250)) if len(letter.casefold()) > 1}


def _of_number(value: float) -> list[str]:
    whole, _, fraction = np.format_float_positional(abs(value), trim="-").partition(".")
    sign = "-" if value < 0 else r"\+?"
    digits = rf"0*{whole.lstrip('0')}\.{fraction}0*" if fraction else rf"0*{whole}(?:\.0*)?"
    return [sign + digits, *{0.0: ["(?i:false)"], 1.0: ["(?i:true)"]}.get(value, [])]


def _escaped(text: str) -> str:
    return "".join(each if each.isalnum() else f"\\x{{{ord(each):x}}}" for each in text)
