"""The rows of a CSV or TSV file, as people save them."""

import csv
import re
import warnings
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from tailmargin.data.dialect import Dialect
from tailmargin.data.rows import Row
from tailmargin.data.table import key_of
from tailmargin.data.text_files import detect_encoding, text_lines
from tailmargin.exceptions import InputError

_SEPARATORS = "\t;|,"  # on a tie the first wins, so the comma, which may be the decimal mark, comes last
_NO_SEPARATOR = "\x1f"  # for a file of one column of texts
_SENTINEL = "end"  # a line that is added to the file, and that a quotation left open swallows


def delimited_rows(path: Path, dialect: Dialect, expected: Sequence[str]) -> tuple[Iterator[Row], str]:
    """Return the rows, which are read as they are asked for, and the separator. `expected` are columns to look for."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    encoding = detect_encoding(path, dialect)
    lines = text_lines(path, encoding)
    head = list(islice(lines, 400))
    declared = re.match(r'"?sep=(.)"?[\r\n]', head[0]) if head else None  # Excel's way to name the separator
    separator = declared[1] if declared else _detect_separator(path, head, expected if dialect.prose else ())

    has_stray_quotes = dialect.prose and _has_stray_quotes(path, encoding, separator)
    # Texts between tabs, or alone on their lines, are often written with no quoting at all.
    quoted = not (has_stray_quotes and separator in ("\t", _NO_SEPARATOR))
    rows = _parsed(path, chain(head, lines, ["\n", _SENTINEL]), separator, quoted)
    rows = _with_closed_quotes(path, rows, separator, dialect.prose, has_stray_quotes)
    return islice(rows, 1 if declared else 0, None), separator


def _detect_separator(path: Path, head: list[str], text_columns: Sequence[str]) -> str:
    """Return the separator on which most of the first rows agree about their width.

    Prose is full of separators, so for a table of texts it counts first that a row holds the `text_columns`' names.
    """
    wanted = list(map(key_of, text_columns))
    if head and [key_of(head[0].strip().strip('"'))] == wanted:
        return _NO_SEPARATOR

    def suitability(separator: str) -> tuple[bool, int]:
        rows = [cells for _, cells in islice(_parsed(path, head, separator), 200) if len(cells) > 1]
        has_header = any(set(wanted) <= set(map(key_of, cells)) for cells in rows)
        return has_header, max(Counter(map(len, rows)).values(), default=0)

    return max(_SEPARATORS, key=suitability)


def _has_stray_quotes(path: Path, encoding: str, separator: str) -> bool:
    try:
        deque(csv.reader(text_lines(path, encoding), delimiter=separator, strict=True), maxlen=0)
    except csv.Error:
        return True
    return False


def _parsed(path: Path, lines: Iterable[str], separator: str, quoted: bool = True) -> Iterator[Row]:
    """Yield each row with the number of the line on which it ends."""
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t", quoting=quoting)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path} is not a readable table ({error}). Check for a quotation mark that is never closed."
        ) from None


def _with_closed_quotes(
    path: Path, rows: Iterator[Row], separator: str, prose: bool, has_stray_quotes: bool
) -> Iterator[Row]:
    """Yield the rows but the sentinel, and point out those that quotation marks seem to have joined by mistake."""
    first_line = 1
    last_line, cells = next(rows)
    for following in rows:
        if last_line > first_line and (has_stray_quotes or _holds_other_rows(cells, separator, prose)):
            warnings.warn(
                f"{path}: rows {first_line} to {last_line} are read as one, because quotation marks enclose them.",
                stacklevel=2,
            )
        yield last_line, cells
        first_line = last_line + 1
        last_line, cells = following
    if cells != [_SENTINEL]:
        raise InputError(f"{path}, row {first_line} has a quotation mark that is never closed. Close or remove it.")


def _holds_other_rows(cells: list[str], separator: str, prose: bool) -> bool:
    """Return whether a later line inside one of these cells has as many separators as a whole row."""
    separators = len(cells) - 1
    if separators < (1 if prose and separator == "\t" else 2):
        return False
    pattern = re.escape(separator)
    if prose:
        pattern += "(?! )"  # a comma of the text's own is followed by a space
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(len(re.findall(pattern, line)) >= separators for line in later_lines)
