"""The cells of a text or Excel table, as people save them."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError

Rows = list[tuple[int, list[Any]]]  # each with its row number in the file
_END = "end"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_rows(path: Path, encoding: str | None) -> tuple[Rows, str]:
    """The rows, and the separator."""
    text = _decode(path, encoding).replace("\ufeff", "").rstrip("\x1a\x00")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)

    def parse(separator: str, source: str) -> Rows:
        reader = csv.reader(io.StringIO(source, newline=""), delimiter=separator, skipinitialspace=separator != "\t")
        return [(reader.line_num, list(cells)) for cells in reader]

    def regularity(separator: str) -> int:
        """How many of the first rows agree on a width. On a tie the comma loses, since it may be the decimal mark."""
        widths = Counter(len(cells) for _, cells in parse(separator, text[:1_000_000])[:200] if len(cells) > 1)
        return max(widths.values(), default=0)

    try:
        separator = declared[1] if declared else max("\t;|,", key=regularity)
        # The reader lets an open quotation run to the end of the file, and then it takes this last line with it.
        rows = parse(separator, f"{text}\n{_END}")
    except csv.Error as error:
        raise InputError(
            f"{path} is not a readable table ({error}). Check for a quotation mark that is never closed."
        ) from None
    _check_quotes(path, rows, separator)
    return rows[bool(declared) : -1], separator


def _check_quotes(path: Path, rows: Rows, separator: str) -> None:
    starts = [1, *(number + 1 for number, _ in rows[:-1])]
    if rows[-1][1] != [_END]:
        raise InputError(f"{path}, row {starts[-1]} has a quotation mark that is never closed. Close or remove it.")
    for start, (end, cells) in zip(starts, rows):
        if end > start and any(
            line.count(separator) >= len(cells) - 1 > 1 for cell in cells for line in cell.splitlines()[1:]
        ):
            warnings.warn(
                f"{path}: rows {start} to {end} are read as one, because quotation marks enclose them.", stacklevel=2
            )


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        problem = InputError(
            f"{path} is not {encoding or 'UTF-8'} text at line {content[: error.start].count(10) + 1}. "
            "Name its encoding with --encoding, or save it as UTF-8."
        )
    # Single-byte encodings look alike. Western text has its accents among plain letters; other scripts run on.
    # A file that also has accents in UTF-8 is mixed, and no one encoding reads it.
    if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]", content):
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names look wrong, pass --encoding.", stacklevel=2
        )
        return content.decode("cp1252")
    raise problem


def excel_sheets(path: Path) -> dict[str, tuple[Rows, bool]]:
    """The rows of each sheet that has any, and whether it is visible."""
    import pandas as pd

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = pd.ExcelFile(file, engine="openpyxl")
            visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.book.worksheets}
            sheets = book.parse(None, header=None, dtype=object, na_filter=False)
    except Exception:  # zip and XML errors alike
        raise InputError(f"{path} is damaged or not an .xlsx workbook. Save it again as .xlsx or CSV.") from None
    return {
        name: (list(enumerate(frame.to_numpy().tolist(), start=1)), visible[name])
        for name, frame in sheets.items()
        if frame.size
    }
