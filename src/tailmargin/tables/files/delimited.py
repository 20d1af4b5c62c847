"""The rows of a CSV or TSV file."""

import csv
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice, tee
from statistics import mode

from clevercsv.consistency import ConsistencyDetector
from clevercsv.dialect import SimpleDialect

from tailmargin.csv_text import unguarded
from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_LINE_CHARACTERS
from tailmargin.tables.files.extra_rows import Row
from tailmargin.tables.files.text import TextFile
from tailmargin.tables.table import key_of

_SEPARATORS = "\t;|,"  # on a tie the first wins, so the comma, which may be the decimal mark, comes last
_NO_SEPARATOR = "\x1f"  # for a file of one column
_EXCELS_HINT = re.compile(r'"?sep=(.)"?[\r\n]')
_HEAD_LINES = 100
_SAMPLE_CHARACTERS = 20_000
_SENTINEL = "end"  # a line that is added to the file, and that a quotation left open swallows


def separator_of(text: TextFile, expected: Sequence[str]) -> str:
    """Return the separator that the user or the file names, or else the one that CleverCSV finds most consistent.

    Prose and lists are full of separators, so only those count that set apart the most of the `expected` columns.
    """
    if hint := _EXCELS_HINT.match(text.start):
        return hint[1]
    dialect = text.dialect
    head = re.split("[\r\n]+", text.start, maxsplit=_HEAD_LINES)[:_HEAD_LINES]
    wanted = set(map(key_of, expected))
    if {_name_in(head[0])} == wanted:
        return _NO_SEPARATOR

    def names_found(separator: str) -> int:
        rows = (line.split(separator) for line in head if separator in line)
        return max((len(wanted.intersection(map(_name_in, row))) for row in rows), default=0)

    found = {separator: names_found(separator) for separator in (dialect.separator or "") + _SEPARATORS}
    candidates = [separator for separator in found if found[separator] == max(found.values())]
    if dialect.separator in candidates:
        return dialect.separator
    sample = text.start[:_SAMPLE_CHARACTERS].replace("\x00", "")
    dialects = [SimpleDialect(separator, '"', "") for separator in candidates]
    scores = ConsistencyDetector(skip=False).compute_consistency_scores(sample, dialects)
    return str(max(dialects, key=lambda each: scores[each].Q or 0).delimiter)


def _name_in(cell: str) -> str:
    return key_of(cell.strip().strip('"'))


def delimited_rows(text: TextFile, separator: str) -> Iterator[Row]:
    """Yield each row with the number of the line on which it ends, and without its guards against formulas."""
    csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_CHARACTERS))
    # Cells between tabs, or alone on their lines, are often written with no quoting at all. A parser that takes one
    # dialect for the whole file then loses all the rows between two stray quotation marks.
    if separator == "\t":
        usual_tabs = mode([line.count("\t") for line in islice(text.lines(), 400) if "\t" in line] or [0])
        rows = _quoted_or_plain(text.lines(), separator, partial(_may_be_one_row, tabs=usual_tabs))
    elif separator == _NO_SEPARATOR:
        may_join_lines = not _has_stray_quotes(text, separator)
        rows = _quoted_or_plain(text.lines(), separator, lambda span, cells: may_join_lines or len(span) == 1)
    else:
        rows = _quoted(text, separator)
    for number, cells in islice(rows, 1 if _EXCELS_HINT.match(text.start) else 0, None):
        yield number, list(map(unguarded, cells)) if "'" in "".join(cells) else cells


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


def _has_stray_quotes(text: TextFile, separator: str) -> bool:
    try:
        deque(csv.reader(text.lines(), delimiter=separator, strict=True), maxlen=0)
    except csv.Error:
        return True
    return False


def _quoted(text: TextFile, separator: str) -> Iterator[Row]:
    """Yield the rows of a CSV file, and point out those that quotation marks seem to have joined by mistake."""
    has_stray_quotes = text.dialect.prose and _has_stray_quotes(text, separator)
    reader = csv.reader(chain(text.lines(), ["\n", _SENTINEL]), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, cells) for cells in reader)
    first_line = 1
    try:
        last_line, cells = next(rows)
        for following in rows:
            if last_line > first_line and (has_stray_quotes or _holds_other_rows(cells, separator, text.dialect.prose)):
                warnings.warn(
                    f"{text.path}: rows {first_line} to {last_line} are read as one, because quotation marks enclose "
                    "them.",
                    stacklevel=2,
                )
            yield last_line, cells
            first_line = last_line + 1
            last_line, cells = following
    except csv.Error:  # a quotation has grown longer than any line may be
        first_line, cells = first_line + 1, []
    if cells != [_SENTINEL]:
        raise InputError(
            f"{text.path}, row {first_line} has a quotation mark that is never closed. Close or remove it."
        )


def _holds_other_rows(cells: list[str], separator: str, prose: bool) -> bool:
    """Return whether a later line inside one of these cells has as many separators as a whole row."""
    separators = len(cells) - 1
    later_lines = [line for cell in cells for line in cell.splitlines()[1:]]
    pattern = re.escape(separator)
    if prose:
        pattern += "(?! )"  # a comma of the text's own is followed by a space
    return separators >= 2 and any(len(re.findall(pattern, line)) >= separators for line in later_lines)
