"""From the rows of a text file or a sheet to tables: find the header, and gather the cells by column."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.data.table import Table, key_of, text_of
from tailmargin.exceptions import InputError

Row = tuple[int, list[Any]]  # its number in the file, and its cells

PART_CELLS = 500_000  # the most that are held at once, for a table that is read a part at a time
_HEAD_ROWS = 300  # among which the header is looked for


def tables_from_rows(
    path: Path, rows: Iterable[Row], expected: Sequence[str], separator: str | None, *, prose: bool, predicting: bool
) -> Iterator[Table]:
    """Yield the rows below the header, a part at a time. `expected` are columns that the header should have.

    A sheet has no `separator`. When `predicting`, empty rows are pointed out, since they get no line in the output.
    """
    rows = iter(rows)
    head = list(islice(rows, _HEAD_ROWS))
    header = header_index(path, head, expected)
    columns = list(map(text_of, head[header][1]))
    body: Iterable[Row] = chain(head[header + 1 :], rows)
    if prose and len(columns) == 1:
        body = _without_trailing_empty_lines(body)  # the others are empty texts
    else:
        body = _without_empty_rows(path, body, warn=predicting)
    body = ((number, _padded(path, number, cells, len(columns))) for number, cells in body)

    # Arrow's strings take a fraction of the memory of Python's. A sheet's cells keep their own types.
    dtype = object if separator is None else "string[pyarrow]"
    nameless: set[int] = set()
    while part := list(islice(body, -(-PART_CELLS // len(columns)))):
        cells = [pd.array(list(column), dtype=dtype) for column in zip(*(cells for _, cells in part))]
        nameless.update(index for index, name in enumerate(columns) if not name and _is_filled(cells[index]))
        row_numbers = np.array([number for number, _ in part])
        yield Table(str(path), columns, cells, row_numbers, separator=separator, is_workbook=separator is None)
    for index in sorted(nameless):
        warnings.warn(f"Column {index + 1} of {path} has no name, so it is left out.", stacklevel=2)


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
