"""From the rows of a text file or a sheet to tables: find the header, and gather the cells by column."""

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
from tailmargin.tables.files.extra_rows import Row, is_filled, rows_of_examples, without_total
from tailmargin.tables.table import Table, joined_cells, key_of, text_of

# A part has the same number of rows at any usual width, so that its cost for each column does not grow with the width.
PART_ROWS = 10_000
_PART_CELLS = 20_000_000
_BATCH_CELLS = 100_000  # that are held as Python's objects at once
HEAD_ROWS = 300  # among which the header is looked for
_FEWEST_HEAD_ROWS = 20


def part_rows(columns: int) -> int:
    """Return how many rows of a table with so many `columns` are read at a time."""
    return max(1, min(PART_ROWS, _PART_CELLS // columns))


def tables_from_rows(
    path: Path, rows: Iterable[Row], expected: Sequence[str], separator: str | None, *, prose: bool, predicting: bool
) -> Iterator[Table]:
    """Yield the rows below the header, a part at a time. `expected` are columns that the header should have.

    A sheet has no `separator`. `prose` and `predicting` are as for `rows_of_examples`.
    """
    rows = _within_width(path, rows)
    head = _head(rows)
    header = header_index(path, head, expected)
    names = head[header][1]
    columns = list(map(text_of, names))
    body = rows_of_examples(path, chain(head[header + 1 :], rows), names, prose, predicting)
    body = ((number, _padded(path, number, cells, len(columns))) for number, cells in body)

    nameless: dict[int, str] = {}
    for part in without_total(_parts(path, columns, body, separator)):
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
    for row in islice(rows, HEAD_ROWS):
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


def header_index(path: Path, head: list[Row], expected: Sequence[str]) -> int:
    """Return the header's index among the first rows.

    Titles and notes above the header are narrower than the table, or lack the `expected` columns.
    """
    filled_rows = [index for index, (_, cells) in enumerate(head) if is_filled(cells)][:100]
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


def _padded(path: Path, number: int, cells: list[Any], width: int) -> list[Any]:
    """Return a row's cells at the header's `width`. Missing ones are empty, and extra ones must be."""
    if len(cells) == width:
        return cells
    if is_filled(cells[width:]):
        raise InputError(
            f"{path}, row {number} has {len(cells)} cells and the header has {width}. "
            "Put quotes around any value that contains the separator."
        )
    return [*cells, *[""] * width][:width]
