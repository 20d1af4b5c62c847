"""The rows of an Excel workbook, with its cells as the sheet shows them."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.limits import check_table_memory
from tailmargin.spelling import quoted
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.extra_rows import Row
from tailmargin.tables.files.rows import HEAD_ROWS, header_index
from tailmargin.tables.files.unpacking import File
from tailmargin.tables.table import key_of, text_of
from tailmargin.terminal import say

_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # as Excel stores a carriage return
_PADDED_FORMAT = re.compile(r"00+")  # as for postal codes
# Only openpyxl's slow mode shows merged cells, and that mode makes every cell up to the last one with a format.
_MERGED_RANGE = re.compile(rb"""[<:]mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")
_BYTES_FOR_XML = 3  # of memory, for each of the unpacked workbook

_Cells = dict[int, dict[int, Any]]  # the values that a sheet has, by row and then by column, each from 1


def workbook_rows(file: File, dialect: Dialect, expected: Sequence[str]) -> Iterator[Row]:
    """Return the rows of the sheet that the user named, or else of the one that has the `expected` columns."""
    with _opened(file, data_only=True) as reader:
        name = _choose_sheet(file.path, reader.wb.worksheets, dialect, expected)
        if name is None:
            return iter(())
        cells = dict(_filled_rows(reader.wb[name]))
        xml = next(
            reader.archive.read(part.target) for sheet, part in reader.parser.find_sheets() if sheet.name == name
        )
    _fill_merged(cells, _MERGED_RANGE.findall(xml))
    if _FORMULA_TAG.search(xml):
        _report_uncalculated(file, name, cells, expected)
    return _rows(cells)


@contextmanager
def _opened(file: File, data_only: bool) -> Iterator[Any]:
    """Yield openpyxl's reader of the workbook, which gives stored values if `data_only`, and otherwise formulas."""
    from openpyxl.reader.excel import ExcelReader  # it is slow to import

    try:
        with file.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            unpacked_bytes = sum(
                each.file_size for each in zipfile.ZipFile(stream).infolist() if ".xml" in each.filename
            )
            check_table_memory(str(file.path), _BYTES_FOR_XML * unpacked_bytes)
            reader = ExcelReader(stream, read_only=True, data_only=data_only, keep_links=False)
            reader.read()
            for sheet in reader.wb.worksheets:
                sheet.reset_dimensions()  # some programs store wrong ones
            with closing(reader.wb):
                yield reader
    except (InputError, MemoryError):
        raise
    except Exception:  # zip and XML errors alike
        raise InputError(f"{file.path} is damaged or not an .xlsx workbook. Save it again as .xlsx or CSV.") from None


def _choose_sheet(path: Path, sheets: Sequence[Any], dialect: Dialect, expected: Sequence[str]) -> str | None:
    """Return the name of the sheet to read, if any has cells.

    A hidden sheet comes last. Between equals, the sheet that was named for training wins.
    """
    suitability = {}
    for sheet in sheets:
        if head := [values for _, values in islice(_filled_rows(sheet), 100)]:
            suitability[sheet.title] = _has_columns(head, expected), sheet.sheet_state == "visible"
    if dialect.sheet in suitability:
        return dialect.sheet
    best = [name for name in suitability if suitability[name] == max(suitability.values())]
    if dialect.trained.sheet in best:
        best = [dialect.trained.sheet]
    option = dialect.spelling.name("sheet")
    if dialect.sheet is not None or len(best) > 1:
        raise InputError(f"{path} has the sheets {', '.join(suitability)}. Choose one with {option}.")
    if len(suitability) > 1:
        say(f"Reading the sheet {best[0]!r} of {path}; {option} chooses another.")
    return best[0] if best else None


def _has_columns(head: list[dict[int, Any]], names: Sequence[str]) -> bool:
    """Return whether a sheet's first full row has these names. One that explains the columns has them elsewhere."""
    rows = [set(map(key_of, values.values())) - {""} for values in head]
    full_width = max(2, max(map(len, rows)) - 1)
    header = next((row for row in rows[:-1] if len(row) >= full_width), set())
    return set(map(key_of, names)) <= header


def _filled_rows(sheet: Any) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield the number of each row that has any values, and those by their columns."""
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        if values := {cell.column: _shown_value(cell) for cell in cells if cell.value not in (None, "")}:
            yield number, values


def _shown_value(cell: Any) -> Any:
    """Return a cell's value, which is "" for an error. A code keeps the zeros that its format adds."""
    value = cell.value
    if cell.data_type == "e":
        return ""
    if isinstance(value, str):
        return _ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), value)
    if cell.data_type != "n" or value != int(value):
        return value
    if _PADDED_FORMAT.fullmatch(cell.number_format or ""):
        return str(int(value)).zfill(len(cell.number_format))
    return int(value)


def _fill_merged(cells: _Cells, ranges: list[bytes]) -> None:
    """Give the value of a merged cell to each row that it spans, unless that row holds nothing else.

    It stays in its first column, since a title that spanned the columns would look like a header.
    """
    from openpyxl.utils import range_boundaries

    last_filled = max(cells)
    for merged in ranges:
        column, first_row, _, last_row = range_boundaries(merged.decode())
        value = cells.get(first_row, {}).get(column, "")
        for row in filter(cells.__contains__, range(first_row + 1, min(last_row, last_filled) + 1)):
            cells[row][column] = value


def _rows(cells: _Cells) -> Iterator[Row]:
    """Yield the rows from the first that is filled to the last, with the columns that hold anything."""
    columns = sorted(set().union(*cells.values()))
    for number in range(min(cells), max(cells) + 1):
        yield number, [cells[number].get(column, "") for column in columns] if number in cells else []


def _report_uncalculated(file: File, name: str, cells: _Cells, needed: Sequence[str]) -> None:
    """Refuse formulas with no stored value in the `needed` columns, and point out those in the table's others."""
    head = list(islice(_rows(cells), HEAD_ROWS))
    header_row = head[header_index(file.path, head, needed)][0]
    with _opened(file, data_only=False) as formulas, _opened(file, data_only=True) as values:
        rows = zip(*(reader.wb[name].iter_rows(min_row=header_row + 1) for reader in (formulas, values)))
        # A formula whose value is an empty text has another type.
        uncalculated = {
            formula.column
            for pair in rows
            for formula, value in zip(*pair)
            if formula.data_type == "f" and value.value is None and value.data_type == "n" and formula.row in cells
        }
    columns = [text for column in sorted(uncalculated) if (text := text_of(cells[header_row].get(column)))]
    refused = [column for column in columns if key_of(column) in map(key_of, needed)]
    cause = f"{file.path} has formulas with no stored value in column {quoted(refused or columns)}"
    fix = "Open it in a spreadsheet and save it, which calculates them."
    if refused:
        raise InputError(f"{cause}. {fix}")
    if columns:
        warnings.warn(f"{cause}, so those cells are read as empty. {fix}", stacklevel=2)
