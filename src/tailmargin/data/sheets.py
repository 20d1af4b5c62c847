"""The cells of a text or Excel table, as people save them."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from tailmargin.data.table import key_of
from tailmargin.exceptions import InputError

Row = tuple[int, list[Any]]  # with its number in the file
_END, _NO_SEPARATOR = "end", "\x1f"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_lines(path: Path, encoding: str | None) -> Iterator[str]:
    return _lines(path, _encoding(path, encoding))


def text_rows(path: Path, encoding: str | None, texts: Sequence[str] = ()) -> tuple[Iterator[Row], str]:
    """The rows, read as they are asked for, and the separator.

    Prose is full of separators, so the columns that a table of `texts` must have decide before the rows' widths do.
    """
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    lines = text_lines(path, encoding)
    head = list(islice(lines, 400))
    declared = re.match(r'"?sep=(.)"?[\r\n]', head[0]) if head else None

    def regularity(separator: str) -> tuple[bool, int]:
        """Whether a row has those columns, and how many of the first rows agree on a width.

        On a tie the comma loses, since it may be the decimal mark.
        """
        rows = [cells for _, cells in islice(_parsed(path, head, separator), 200) if len(cells) > 1]
        named = any(set(map(key_of, texts)) <= set(map(key_of, cells)) for cells in rows)
        return named, max(Counter(map(len, rows)).values(), default=0)

    separator = declared[1] if declared else max("\t;|,", key=regularity)
    if head and [key_of(head[0].strip().strip('"'))] == list(map(key_of, texts)):
        separator = _NO_SEPARATOR
    # The reader lets an open quotation run to the end of the file, and then it takes this last line with it.
    stray = bool(texts) and _has_stray_quotes(path, encoding, separator)
    quoted = not (stray and separator in ("\t", _NO_SEPARATOR))  # such files are often written with no quoting
    rows = _parsed(path, chain(head, lines, ["\n", _END]), separator, quoted)
    return islice(_with_closed_quotes(path, rows, separator, bool(texts), stray), bool(declared), None), separator


def _has_stray_quotes(path: Path, encoding: str | None, separator: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the encoding was warned of already
        try:
            deque(csv.reader(text_lines(path, encoding), delimiter=separator, strict=True), maxlen=0)
        except csv.Error:
            return True
    return False


def _parsed(path: Path, lines: Iterable[str], separator: str, quoted: bool = True) -> Iterator[Row]:
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t", quoting=quoting)
    try:
        yield from ((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a readable table ({error}). Check for a quotation mark that is never closed."
        ) from None


def _with_closed_quotes(path: Path, rows: Iterator[Row], separator: str, prose: bool, stray: bool) -> Iterator[Row]:
    """Warns of a cell of several lines that looks like several rows, as any does in a file with `stray` quotes."""
    mark = re.compile(re.escape(separator) + "(?! )" * prose)  # in prose, a space follows a comma
    start, (end, cells), fewest = 1, next(rows), 1 if prose and separator == "\t" else 2
    for following in rows:
        inner = (line for cell in cells for line in cell.splitlines()[1:])
        if end > start and (stray or any(len(mark.findall(line)) >= len(cells) - 1 >= fewest for line in inner)):
            warnings.warn(
                f"{path}: rows {start} to {end} are read as one, because quotation marks enclose them.", stacklevel=2
            )
        yield end, cells
        start, (end, cells) = end + 1, following
    if cells != [_END]:
        raise InputError(f"{path}, row {start} has a quotation mark that is never closed. Close or remove it.")


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        return gzip.open(path) if file.read(2) == b"\x1f\x8b" else path.open("rb")


def _chunks(path: Path) -> Iterator[bytes]:
    try:
        with _open(path) as file:
            while chunk := file.read(2**20) + file.readline(2**20):
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is truncated or damaged. Copy or create it again.") from None


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(_open(path), encoding, newline="") as file:
        yield from (line.replace("\ufeff", "").rstrip("\x1a\x00") for line in file)


def _encoding(path: Path, encoding: str | None) -> str:
    """One that reads the whole file."""
    start = next(_chunks(path), b"")[:400]
    encoding = encoding or next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        decoder, line = codecs.getincrementaldecoder(encoding or "utf-8")(), 1
        for chunk in chain(_chunks(path), [b""]):
            decoder.decode(chunk, final=not chunk)
            line += chunk.count(10)
        return encoding or "utf-8"
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeError as error:
        line += chunk[: getattr(error, "start", 0)].count(10)
    # Single-byte encodings look alike. Western text has its accents among plain letters; other scripts run on.
    # A file that also has accents in UTF-8 is mixed, and no one encoding reads it.
    foreign = re.compile(rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")
    if encoding is None and not any(map(foreign.search, _chunks(path))):
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names look wrong, pass --encoding.", stacklevel=2
        )
        return "cp1252"
    raise InputError(
        f"{path} is not {encoding or 'UTF-8'} text at line {line}. "
        "Name its encoding with --encoding, or save it as UTF-8."
    )


def excel_sheets(path: Path) -> dict[str, tuple[list[Row], bool]]:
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
