"""The rows of a CSV or TSV file, as people save them."""

import csv
import re
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice, tee
from pathlib import Path
from statistics import mode

from tailmargin.csv_text import unguarded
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

    all_lines = chain(head, lines)
    # Cells between tabs, or alone on their lines, are often written with no quoting at all.
    if separator == "\t":
        usual_tabs = mode([line.count("\t") for line in head if "\t" in line] or [0])
        rows = _quoted_or_plain(all_lines, separator, partial(_may_be_one_row, tabs=usual_tabs))
    elif separator == _NO_SEPARATOR:
        may_join_lines = not _has_stray_quotes(path, encoding, separator)
        rows = _quoted_or_plain(all_lines, separator, lambda span, cells: may_join_lines or len(span) == 1)
    else:
        has_stray_quotes = dialect.prose and _has_stray_quotes(path, encoding, separator)
        rows = _parsed(path, chain(all_lines, ["\n", _SENTINEL]), separator)
        rows = _with_closed_quotes(path, rows, separator, dialect.prose, has_stray_quotes)
    return _without_guards(islice(rows, 1 if declared else 0, None)), separator


def _without_guards(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows without the apostrophes that keep a spreadsheet from running their texts."""
    for number, cells in rows:
        yield number, list(map(unguarded, cells)) if "'" in "".join(cells) else cells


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


def _quoted_or_plain(
    lines: Iterator[str], separator: str, is_one_row: Callable[[list[str], list[str]], bool]
) -> Iterator[Row]:
    """Yield the rows of a file that may or may not quote its cells. Each row is judged by itself.

    A row is read with quoting if its quotation marks are sound, and `is_one_row` accepts its lines and its cells.
    """
    (lines,) = tee(lines, 1)  # which can be copied, to look ahead
    number = 0
    for line in lines:
        number += 1
        plain = line.rstrip("\r\n")
        cells = plain.split(separator) if plain else []
        if any(cell.startswith('"') for cell in cells):
            quoted, span = _read_quoted(chain([line], copy(lines)), separator)
            if quoted is not None and is_one_row(span, quoted):
                cells = quoted
                number += len(list(islice(lines, len(span) - 1)))
        yield number, cells


def _read_quoted(lines: Iterator[str], separator: str) -> tuple[list[str] | None, list[str]]:
    """Return the cells of the first row, or None if its quotation marks are not sound, and the lines that it spans."""
    to_parse, to_keep = tee(lines)
    reader = csv.reader(to_parse, delimiter=separator, strict=True)
    try:
        return next(reader), list(islice(to_keep, reader.line_num))
    except csv.Error:
        return None, []


def _may_be_one_row(span: list[str], cells: list[str], tabs: int) -> bool:
    """Return whether lines that quoting reads as these `cells` are one row, in a file whose rows have so many `tabs`.

    They are not if the first and the last are whole rows as they stand, as where one text opens a quotation and a later
    one ends in an inch mark.
    """
    has_whole_rows = span[0].count("\t") == span[-1].count("\t") == tabs
    return not has_whole_rows or (len(span) == 1 and len(cells) == tabs + 1)


def _parsed(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Yield each row with the number of the line on which it ends."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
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
    if separators < 2:
        return False
    pattern = re.escape(separator)
    if prose:
        pattern += "(?! )"  # a comma of the text's own is followed by a space
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(len(re.findall(pattern, line)) >= separators for line in later_lines)
