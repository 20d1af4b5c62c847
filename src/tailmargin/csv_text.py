"""CSV that a spreadsheet cannot run, and that we read back as it was."""

import csv
import io
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any

from tailmargin.terminal import visible

SIGNED_WORD = r"[+-][^\W\d_]+\Z"  # such as +ve, which can call nothing
_NUMBER = r"[+-]?[\d.,]*(?:e[+-]?\d+)?\Z"
# A text's own apostrophes count as part of it, so that taking one off always undoes putting one on.
_FORMULA = re.compile(rf"'*(?!{_NUMBER}|{SIGNED_WORD})\s*[-+=@]")


def guarded(text: str, risky: re.Pattern[str] = _FORMULA) -> str:
    """Return `text` with a leading apostrophe if it is `risky`, which by default is a spreadsheet's formula."""
    return f"'{text}" if risky.match(text) else text


def unguarded(text: str, risky: re.Pattern[str] = _FORMULA) -> str:
    """Return the text that `guarded` was given."""
    return text[1:] if text.startswith("'") and risky.match(text) else text


def index_by_text(names: Sequence[str]) -> dict[str, int]:
    """Return each name's index. One that looks guarded is also found as a user's CSV file would give it."""
    exact = {name: index for index, name in enumerate(names)}
    return {unguarded(name): index for name, index in exact.items()} | exact


def write_csv(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = ",") -> None:
    file.writelines(f"{line}\n" for line in _lines(header, rows, separator))


def print_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = ",") -> None:
    """Write CSV to standard output, in UTF-8 whatever the locale. A terminal is shown control characters as text."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    if sys.stdout.isatty():
        sys.stdout.writelines(f"{visible(line)}\n" for line in _lines(header, rows, separator))
    else:
        write_csv(sys.stdout, header, rows, separator)


class _Echo:
    """A file whose `write` gives the text back, and so makes a CSV writer return each line."""

    def write(self, text: str) -> str:
        return text


def _lines(header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str) -> Iterator[str]:
    # Before Python 3.13, a line break is quoted only if it is part of the terminator.
    writer = csv.writer(_Echo(), delimiter=separator, lineterminator="\r\n")
    for row in chain([header], rows):
        yield writer.writerow(map(_cell, row)).removesuffix("\r\n")


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return guarded(value) if isinstance(value, str) else value
