"""The rows under a header that are no examples: empty ones, the header again, and a total."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.tables.cells import Cells, is_gap
from tailmargin.tables.numbers import parse_number
from tailmargin.tables.table import Table, distinct_texts, key_of, text_of

Row = tuple[int, list[Any]]  # its number in the file, and its cells


_CODE_FENCE = ["```"]  # which ends a table that was copied from a chat
_TOTAL = re.compile(r"(?i)((grand|overall) )?(totals?|sum|summe|gesamt(summe)?|totale|totaal|итого|合計|合计) ?:?")


def rows_of_examples(
    path: Path, rows: Iterable[Row], header: list[Any], prose: bool, predicting: bool
) -> Iterator[Row]:
    """Return the `rows` that are neither empty nor the `header`. In one column of `prose`, an empty line is a text.

    When `predicting`, empty rows are pointed out, since they get no line in the output.
    """
    if prose and len(header) == 1:
        return _without_trailing_empty_lines(rows)
    filled = _without_empty_rows(path, rows, warn=predicting)
    if len(header) == 1:
        return filled
    return _without_repeats(path, (row for row in filled if row[1] != _CODE_FENCE), header)


def is_filled(cells: Iterable[Any]) -> bool:
    return any(map(text_of, cells))


def _without_empty_rows(path: Path, rows: Iterable[Row], warn: bool) -> Iterator[Row]:
    """Yield the rows that have any content. With `warn`, empty rows between them are pointed out at the end."""
    started = False
    first_empty = None
    has_gap = False
    for number, cells in rows:
        if is_filled(cells):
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


def without_total(parts: Iterator[Table]) -> Iterator[Table]:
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
