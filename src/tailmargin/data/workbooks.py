"""The rows of an Excel workbook, with its cells as the sheet shows them."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.data.dialect import Dialect
from tailmargin.data.rows import Row, header_index
from tailmargin.data.table import key_of, text_of
from tailmargin.exceptions import InputError
from tailmargin.spelling import quoted
from tailmargin.terminal import say

_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # as Excel stores a carriage return
_PADDED_FORMAT = re.compile(r"00+")  # as for postal codes
_MERGE_TAG = re.compile(rb"[<:]mergeCell ")
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")


@dataclass(frozen=True)
class _Sheet:
    """`valueless` has the row and the column, from 0, of each cell that is in the file and holds no value."""

    rows: list[Row]
    visible: bool
    valueless: set[tuple[int, int]]

    def has_columns(self, names: Sequence[str]) -> bool:
        """Return whether its first full row has these names. A sheet that explains the columns has them elsewhere."""
        rows = [set(map(key_of, cells)) - {""} for _, cells in self.rows[:100]]
        full_width = max(2, max(map(len, rows)) - 1)
        header = next((row for row in rows[:-1] if len(row) >= full_width), set())
        return set(map(key_of, names)) <= header


def workbook_rows(path: Path, dialect: Dialect, expected: Sequence[str]) -> list[Row]:
    """Return the rows of the sheet that the user named, or else of the one that has the `expected` columns."""
    with _damage_named(path):
        sheets = _read_sheets(path)
    name = _choose_sheet(path, sheets, dialect, expected)
    if name is None:
        return []
    with _damage_named(path):
        uncalculated = _uncalculated_cells(path, name, sheets[name])
    if uncalculated:
        _report_uncalculated(path, sheets[name].rows, uncalculated, expected)
    return sheets[name].rows


def _choose_sheet(path: Path, sheets: dict[str, _Sheet], dialect: Dialect, expected: Sequence[str]) -> str | None:
    """Return the name of the sheet to read, if there is any.

    A hidden sheet comes last. Between equals, the sheet that was named for training wins.
    """
    if dialect.sheet in sheets:
        return dialect.sheet
    suitability = {name: (sheet.has_columns(expected), sheet.visible) for name, sheet in sheets.items()}
    best = [name for name in sheets if suitability[name] == max(suitability.values())]
    if dialect.trained.sheet in best:
        best = [dialect.trained.sheet]
    option = dialect.spelling.name("sheet")
    if dialect.sheet is not None or len(best) > 1:
        raise InputError(f"{path} has the sheets {', '.join(sheets)}. Choose one with {option}.")
    if len(sheets) > 1:
        say(f"Reading the sheet {best[0]!r} of {path}; {option} chooses another.")
    return best[0] if best else None


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            yield
    except Exception:  # zip and XML errors alike
        raise InputError(f"{path} is damaged or not an .xlsx workbook. Save it again as .xlsx or CSV.") from None


@contextmanager
def _opened(path: Path, **options: bool) -> Iterator[Any]:
    """Yield the workbook, whatever the file's suffix. `options` are those of openpyxl."""
    from openpyxl import load_workbook  # it is slow to import

    with path.open("rb") as file, closing(load_workbook(file, keep_links=False, **options)) as book:
        if book.read_only:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs store wrong ones
        yield book


def _has_tag(path: Path, tag: re.Pattern[bytes]) -> bool:
    """Return whether any sheet has this XML tag, which is much quicker to learn than to parse the sheets."""
    with zipfile.ZipFile(path) as archive:
        return any(tag.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name)


def _read_sheets(path: Path) -> dict[str, _Sheet]:
    """Return each sheet that has any cells, by its name."""
    has_merges = _has_tag(path, _MERGE_TAG)  # which openpyxl shows only in its slower mode
    with _opened(path, data_only=True, read_only=not has_merges) as book:
        sheets = {sheet.title: _read_sheet(sheet, has_merges) for sheet in book.worksheets}
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _read_sheet(sheet: Any, has_merges: bool) -> _Sheet:
    rows = []
    valueless: set[tuple[int, int]] = set()
    for row, cells in enumerate(sheet.iter_rows()):
        values = list(map(_shown_value, cells))
        while values and values[-1] == "":
            values.pop()
        rows.append(values)
        # A formula whose value is an empty text has another type.
        valueless.update((row, column) for column, cell in enumerate(cells) if _has_no_value(cell))
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    rows = [values + [""] * (width - len(values)) for values in rows]
    if has_merges:
        _fill_merged(rows, sheet.merged_cells.ranges)
    return _Sheet(list(enumerate(rows, start=1)), sheet.sheet_state == "visible", valueless)


def _has_no_value(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _shown_value(cell: Any) -> Any:
    """Return a cell's value, which is "" for an empty cell or an error. A code keeps the zeros that its format adds."""
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, str):
        return _ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), value)
    if cell.data_type != "n" or value != int(value):
        return value
    if _PADDED_FORMAT.fullmatch(cell.number_format or ""):
        return str(int(value)).zfill(len(cell.number_format))
    return int(value)


def _fill_merged(rows: list[list[Any]], ranges: Any) -> None:
    """Give the value of a merged cell to each row that it spans, unless that row holds nothing else.

    It stays in its first column, since a title that spanned the columns would look like a header.
    """
    has_content = [any(value != "" for value in values) for values in rows]
    for merged in ranges:
        first_row = merged.min_row - 1
        column = merged.min_col - 1
        for row in range(first_row + 1, min(merged.max_row, len(rows))):
            if has_content[row] and column < len(rows[row]):
                rows[row][column] = rows[first_row][column]


def _uncalculated_cells(path: Path, name: str, sheet: _Sheet) -> list[tuple[int, int]]:
    """Return the row and the column of each formula whose value the sheet does not store."""
    if not sheet.valueless or not _has_tag(path, _FORMULA_TAG):
        return []
    with _opened(path, read_only=True) as book:
        return [
            (row, column)
            for row, cells in enumerate(book[name].iter_rows())
            for column, cell in enumerate(cells)
            if cell.data_type == "f" and (row, column) in sheet.valueless
        ]


def _report_uncalculated(path: Path, rows: list[Row], cells: list[tuple[int, int]], needed: Sequence[str]) -> None:
    """Refuse formulas with no value in the `needed` columns, and point out those in other columns of the table."""
    header = header_index(path, rows, needed)
    names = list(map(text_of, rows[header][1]))
    in_table = {column for row, column in cells if header < row < len(rows) and column < len(names)}
    columns = [names[column] for column in sorted(in_table) if names[column]]
    refused = [name for name in columns if key_of(name) in map(key_of, needed)]
    shown = quoted(refused or columns)
    cause = f"{path} has formulas with no stored value in column {shown}"
    fix = "Open it in a spreadsheet and save it, which calculates them."
    if refused:
        raise InputError(f"{cause}. {fix}")
    if columns:
        warnings.warn(f"{cause}, so those cells are read as empty. {fix}", stacklevel=2)
