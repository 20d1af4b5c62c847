"""From the rows of a text file or a sheet to tables: find the header, and gather the cells by column."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.exceptions import InputError
from tailmargin.limits import check_columns
from tailmargin.spelling import quoted
from tailmargin.tables.cells import Cells, is_gap
from tailmargin.tables.numbers import parse_number
from tailmargin.tables.table import Table, distinct_texts, joined_cells, key_of, text_of

Row = tuple[int, list[Any]]  # its number in the file, and its cells

# A part has the same number of rows at any usual width, so that its cost for each column does not grow with the width.
PART_ROWS = 10_000
_PART_CELLS = 20_000_000
_BATCH_CELLS = 100_000  # that are held as Python's objects at once
_HEAD_ROWS = 300  # among which the header is looked for
_FEWEST_HEAD_ROWS = 20
_CODE_FENCE = ["```"]  # which ends a table that was copied from a chat
_TOTAL = re.compile(r"(?i)((grand|overall) )?(totals?|sum|summe|gesamt(summe)?|totale|totaal|итого|合計|合计) ?:?")


def part_rows(columns: int) -> int:
    """Return how many rows of a table with so many `columns` are read at a time."""
    return max(1, min(PART_ROWS, _PART_CELLS // columns))


def tables_from_rows(
    path: Path, rows: Iterable[Row], expected: Sequence[str], separator: str | None, *, prose: bool, predicting: bool
) -> Iterator[Table]:
    """Yield the rows below the header, a part at a time. `expected` are columns that the header should have.

    A sheet has no `separator`. When `predicting`, empty rows are pointed out, since they get no line in the output.
    """
    rows = _within_width(path, rows)
    head = _head(rows)
    header = header_index(path, head, expected)
    names = head[header][1]
    columns = list(map(text_of, names))
    body: Iterable[Row] = chain(head[header + 1 :], rows)
    if prose and len(columns) == 1:
        body = _without_trailing_empty_lines(body)  # the others are empty texts
    else:
        body = _without_empty_rows(path, body, warn=predicting)
    if len(columns) > 1:
        body = _without_repeats(path, (row for row in body if row[1] != _CODE_FENCE), names)
    body = ((number, _padded(path, number, cells, len(columns))) for number, cells in body)

    nameless: dict[int, str] = {}
    for part in _without_total(_parts(path, columns, body, separator)):
        for index, name in enumerate(columns):
            if not name and (cell := next(filter(None, map(text_of, part.cells[index])), "")):
                nameless.setdefault(index, cell)
        yield part
    for cell in nameless.values():
        warnings.warn(f"The column of {path} with {quoted([cell])} has no name, so it is left out.", stacklevel=2)


def _within_width(path: Path, rows: Iterable[Row]) -> Iterator[Row]:
    for row in rows:
        check_columns(str(path), len(row[1]))
        yield row


def _head(rows: Iterator[Row]) -> list[Row]:
    """Take the rows among which the header is looked for, which are fewer if they are very wide."""
    head = []
    cells = 0
    for row in islice(rows, _HEAD_ROWS):
        head.append(row)
        cells += len(row[1])
        if cells > _BATCH_CELLS and len(head) >= _FEWEST_HEAD_ROWS:
            break
    return head


def _parts(path: Path, columns: list[str], rows: Iterator[Row], separator: str | None) -> Iterator[Table]:
    """Yield the tables of consecutive `rows`, which are as wide as the `columns`."""
    # Arrow's strings take a fraction of the memory of Python's. A sheet's cells keep their own types.
    dtype = object if separator is None else "string[pyarrow]"
    width = len(columns)
    while True:
        part = islice(rows, part_rows(width))
        numbers: list[int] = []
        batches = []
        while batch := list(islice(part, 1 + _BATCH_CELLS // width)):
            numbers += (number for number, _ in batch)
            batches.append(pd.array([cell for _, cells in batch for cell in cells], dtype=dtype))
        if not numbers:
            return
        cells = _by_column(batches, width)
        yield Table(str(path), columns, cells, np.array(numbers), separator=separator, is_workbook=separator is None)


def _by_column(batches: list[Any], width: int) -> list[Any]:
    """Return the columns of cells that the `batches` hold row after row."""
    flat = joined_cells(batches)
    rows = len(flat) // width
    transposed = flat.take(np.arange(len(flat)).reshape(rows, width).T.ravel())
    return [transposed[start : start + rows] for start in range(0, len(flat), rows)]


def _without_total(parts: Iterator[Table]) -> Iterator[Table]:
    """Yield the parts without a last row that adds up the others, and say so if there is one."""
    last = next(parts, None)
    if last is None:
        return
    earlier = None
    for part in parts:
        earlier, last = last, part
        yield earlier
    if not _is_total(last[-1:], last[:-1] if earlier is None else earlier, has_all_rows=earlier is None):
        yield last
        return
    warnings.warn(f"Row {last.row_numbers[-1]} of {last.title} is a total, so it is left out.", stacklevel=2)
    if len(last) > 1:
        yield last[:-1]


def _is_total(row: Table, above: Table, has_all_rows: bool) -> bool:
    """Return whether a `row` has only numbers beside a word such as Total, which no row `above` it has.

    One of the numbers must be its column's sum, or if those are not all the rows, larger than any of them.
    """
    texts = [text_of(column[0]) for column in row.cells]
    filled = [index for index, text in enumerate(texts) if not is_gap(text)]
    if len(texts) < 2 or len(above) < 2 or not filled or not _TOTAL.fullmatch(texts[filled[0]]):
        return False
    word, *others = filled
    if key_of(texts[word]) in map(key_of, distinct_texts(above.cells[word])[1]):
        return False
    if not others:  # as where a program wrote formulas and stored no values
        return row.is_workbook and len(texts) > 2

    def adds_up(index: int, mark: str) -> bool:
        total = Cells(row, index, mark).numbers[0]
        numbers = np.nan_to_num(Cells(above, index, mark).numbers)
        return math.isclose(total, numbers.sum(), rel_tol=1e-3) if has_all_rows else abs(total) > abs(numbers).max()

    marks = [mark for mark in ".," if all(np.isfinite(Cells(row, index, mark).numbers[0]) for index in others)]
    return any(adds_up(index, mark) for mark in marks for index in others)


def _is_filled(cells: Iterable[Any]) -> bool:
    return any(map(text_of, cells))


def header_index(path: Path, head: list[Row], expected: Sequence[str]) -> int:
    """Return the header's index among the first rows.

    Titles and notes above the header are narrower than the table, or lack the `expected` columns.
    """
    filled_rows = [index for index, (_, cells) in enumerate(head[:_HEAD_ROWS]) if _is_filled(cells)][:100]
    if len(filled_rows) < 2:
        raise InputError(f"{path} has no rows of data. It needs a header and a row for each example.")
    widths = {index: sum(1 for cell in head[index][1] if text_of(cell)) for index in filled_rows}
    usual_width = Counter(reversed(widths.values())).most_common(1)[0][0]
    wanted = set(map(key_of, expected))

    def suitability(index: int) -> tuple[int, bool]:
        width = widths[index]
        names_found = len(wanted & set(map(key_of, head[index][1]))) if width >= min(2, usual_width) else 0
        is_full = width >= usual_width - 1 and width > usual_width / 2
        return names_found, is_full

    return max(filled_rows[:-1], key=suitability)


def _without_empty_rows(path: Path, rows: Iterable[Row], warn: bool) -> Iterator[Row]:
    """Yield the rows that have any content. With `warn`, empty rows between them are pointed out at the end."""
    started = False
    first_empty = None
    has_gap = False
    for number, cells in rows:
        if _is_filled(cells):
            started = True
            has_gap = first_empty is not None
            yield number, cells
        elif started and first_empty is None:
            first_empty = number
    if has_gap and warn:
        warnings.warn(
            f"{path} has empty rows, from row {first_empty} on. They get no line in the output.", stacklevel=2
        )


def _without_repeats(path: Path, rows: Iterable[Row], header: list[Any]) -> Iterator[Row]:
    """Yield the rows but those that repeat the `header`, as in files that were joined. Numbers may do so by chance."""
    has_words = any(text_of(name) and math.isnan(parse_number(name, ".")) for name in header)
    repeats = 0
    for row in rows:
        if has_words and row[1] == header:
            repeats += 1
        else:
            yield row
    if repeats:
        warnings.warn(f"{repeats:,} rows of {path} repeat its header, so they are left out.", stacklevel=2)


def _without_trailing_empty_lines(rows: Iterable[Row]) -> Iterator[Row]:
    waiting: list[Row] = []
    for number, cells in rows:
        waiting.append((number, cells))
        if cells:
            yield from waiting
            waiting.clear()


def _padded(path: Path, number: int, cells: list[Any], width: int) -> list[Any]:
    """Return a row's cells at the header's `width`. Missing ones are empty, and extra ones must be."""
    if len(cells) == width:
        return cells
    if _is_filled(cells[width:]):
        raise InputError(
            f"{path}, row {number} has {len(cells)} cells and the header has {width}. "
            "Put quotes around any value that contains the separator."
        )
    return [*cells, *[""] * width][:width]
