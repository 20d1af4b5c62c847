"""The rows of an Excel workbook."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tailmargin.data.dialect import Dialect
from tailmargin.data.rows import Row
from tailmargin.data.table import key_of
from tailmargin.exceptions import InputError
from tailmargin.terminal import say


@dataclass(frozen=True)
class _Sheet:
    rows: list[Row]
    visible: bool

    def has_columns(self, names: Sequence[str]) -> bool:
        """Return whether its first full row has these names. A sheet that explains the columns has them elsewhere."""
        rows = [set(map(key_of, cells)) - {""} for _, cells in self.rows[:100]]
        full_width = max(2, max(map(len, rows)) - 1)
        header = next((row for row in rows[:-1] if len(row) >= full_width), set())
        return set(map(key_of, names)) <= header


def workbook_rows(path: Path, dialect: Dialect, expected: Sequence[str]) -> list[Row]:
    """Return the rows of the sheet that the user named, or else of the one that has the `expected` columns.

    A hidden sheet comes last. Between equals, the sheet that was named for training wins.
    """
    sheets = _read_sheets(path)
    if dialect.sheet in sheets:
        return sheets[dialect.sheet].rows
    suitability = {name: (sheet.has_columns(expected), sheet.visible) for name, sheet in sheets.items()}
    best = [name for name in sheets if suitability[name] == max(suitability.values())]
    if dialect.trained.sheet in best:
        best = [dialect.trained.sheet]
    option = dialect.spelling.name("sheet")
    if dialect.sheet is not None or len(best) > 1:
        raise InputError(f"{path} has the sheets {', '.join(sheets)}. Choose one with {option}.")
    if len(sheets) > 1:
        say(f"Reading the sheet {best[0]!r} of {path}; {option} chooses another.")
    return sheets[best[0]].rows if best else []


def _read_sheets(path: Path) -> dict[str, _Sheet]:
    """Return each sheet that has any cells, by its name."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = pd.ExcelFile(file, engine="openpyxl")
            visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.book.worksheets}
            frames = book.parse(None, header=None, dtype=object, na_filter=False)
    except Exception:  # zip and XML errors alike
        raise InputError(f"{path} is damaged or not an .xlsx workbook. Save it again as .xlsx or CSV.") from None
    return {
        name: _Sheet(list(enumerate(frame.to_numpy().tolist(), start=1)), visible[name])
        for name, frame in frames.items()
        if frame.size
    }
