"""The rows of a CSV or TSV file."""

import csv
import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from clevercsv.consistency import ConsistencyDetector
from clevercsv.dialect import SimpleDialect

from tailmargin.csv_text import unguarded
from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_LINE_CHARACTERS
from tailmargin.tables.files.rows import Row
from tailmargin.tables.files.text import TextFile
from tailmargin.tables.table import key_of

_SEPARATORS = "\t;|,"  # on a tie the first wins, so the comma, which may be the decimal mark, comes last
_NO_SEPARATOR = "\x1f"  # for a file of one column of texts
_EXCELS_HINT = re.compile(r'"?sep=(.)"?[\r\n]')
_SAMPLE_CHARACTERS = 20_000
_SENTINEL = "end"  # a line that is added to the file, and that a quotation left open swallows


def separator_of(text: TextFile, expected: Sequence[str]) -> str:
    """Return the separator that the user or the file names, or else the one that CleverCSV finds most consistent."""
    if text.dialect.separator:
        return text.dialect.separator
    if hint := _EXCELS_HINT.match(text.start):
        return hint[1]
    sample = text.start[:_SAMPLE_CHARACTERS].replace("\x00", "")
    header = re.split("[\r\n]", sample, maxsplit=1)[0]
    if text.dialect.prose and [key_of(header.strip().strip('"'))] == list(map(key_of, expected)):
        return _NO_SEPARATOR
    candidates = [SimpleDialect(separator, '"', "") for separator in _SEPARATORS]
    scores = ConsistencyDetector(skip=False).compute_consistency_scores(sample, candidates)
    return str(max(candidates, key=lambda each: scores[each].Q or 0).delimiter)


def delimited_rows(text: TextFile, separator: str) -> Iterator[Row]:
    """Yield each row with the number of the line on which it ends, and without its guards against formulas."""
    csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_CHARACTERS))
    # Cells between tabs, or alone on their lines, are often written with no quoting at all.
    may_be_unquoted = separator in ("\t", _NO_SEPARATOR)
    has_stray_quotes = (may_be_unquoted or text.dialect.prose) and _has_stray_quotes(text, separator)
    reader = csv.reader(
        chain(text.lines(), ["\n", _SENTINEL]),
        delimiter=separator,
        quoting=csv.QUOTE_NONE if may_be_unquoted and has_stray_quotes else csv.QUOTE_MINIMAL,
        skipinitialspace=not may_be_unquoted,
    )
    rows = _with_closed_quotes(text, ((reader.line_num, cells) for cells in reader), separator, has_stray_quotes)
    for number, cells in islice(rows, 1 if _EXCELS_HINT.match(text.start) else 0, None):
        yield number, list(map(unguarded, cells)) if "'" in "".join(cells) else cells


def _has_stray_quotes(text: TextFile, separator: str) -> bool:
    try:
        deque(csv.reader(text.lines(), delimiter=separator, strict=True), maxlen=0)
    except csv.Error:
        return True
    return False


def _with_closed_quotes(text: TextFile, rows: Iterator[Row], separator: str, has_stray_quotes: bool) -> Iterator[Row]:
    """Yield the rows but the sentinel, and point out those that quotation marks seem to have joined by mistake."""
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
    if separator == "\t":  # which a text seldom has of its own
        return any(line.count(separator) == separators for line in later_lines)
    pattern = re.escape(separator)
    if prose:
        pattern += "(?! )"  # a comma of the text's own is followed by a space
    return separators >= 2 and any(len(re.findall(pattern, line)) >= separators for line in later_lines)
