"""The lines of a text file, whatever its encoding, and gzipped or not."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from tailmargin.data.dialect import Dialect
from tailmargin.exceptions import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Single-byte encodings look alike. Western text has its accents among plain letters, while other scripts run on. A file
# that also has accents in UTF-8 is mixed, and no one encoding reads it.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")


def text_lines(path: Path, encoding: str) -> Iterator[str]:
    """Yield the lines with their line breaks, and without byte-order marks and end-of-file characters."""
    with io.TextIOWrapper(_open(path), encoding, newline="") as file:
        for line in file:
            yield line.replace("\ufeff", "").rstrip("\x1a\x00")


def first_characters(path: Path) -> str:
    """Return the start of a text file, of which at least the ASCII characters are right."""
    start = next(_chunks(path), b"")[:400]
    return start.decode(_unicode_form(path) or "utf-8", "ignore")


def detect_encoding(path: Path, dialect: Dialect) -> str:
    """Return an encoding that reads the whole file.

    It is the user's, or Unicode, or the one that the user gave for the training file, or Windows-1252 with a warning.
    """
    option = dialect.spelling.name("encoding") if dialect.spelling.has("encoding") else None
    declared = dialect.encoding or _unicode_form(path)
    try:
        bad_line = _first_undecodable_line(path, declared or "utf-8")
    except LookupError:
        given = dialect.spelling.setting("encoding", str(declared))
        raise InputError(f"{given} is not a known encoding. Try utf-8, cp1252 or cp1251.") from None
    if bad_line is None:
        return declared or "utf-8"

    if declared is None:
        trained = dialect.trained.encoding
        if trained and not codecs.lookup(trained).name.startswith("utf") and not _first_undecodable_line(path, trained):
            return trained
        if not any(map(_NOT_WESTERN.search, _chunks(path))):
            fix = f"pass {option}" if option else "save it as UTF-8"
            warnings.warn(
                f"{path} is not UTF-8, so it is read as Windows-1252. If names look wrong, {fix}.", stacklevel=2
            )
            return "cp1252"
    fix = f"Name its encoding with {option}, or save it as UTF-8" if option else "Save it as UTF-8"
    raise InputError(f"{path} is not {declared or 'UTF-8'} text at line {bad_line}. {fix}.")


def _unicode_form(path: Path) -> str | None:
    """Return the encoding that a byte-order mark names, or that of UTF-16 without one. None for any other file."""
    start = next(_chunks(path), b"")[:400]
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:  # in UTF-16, each Latin letter has a zero byte
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    """Return the number of the first line that `encoding` cannot read, or None if it reads them all."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    for chunk in chain(_chunks(path), [b""]):
        try:
            decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            return line + chunk[: getattr(error, "start", 0)].count(b"\n")
        line += chunk.count(b"\n")
    return None


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def _chunks(path: Path) -> Iterator[bytes]:
    """Yield the file's bytes, about a megabyte of whole lines at a time."""
    try:
        with _open(path) as file:
            while chunk := file.read(2**20) + file.readline(2**20):
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is truncated or damaged. Copy or create it again.") from None
