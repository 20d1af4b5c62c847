"""A file as text."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import chardet

from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_LINE_CHARACTERS, check_rows, check_table_memory
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.unpacking import File

_WESTERN = "cp1252"
# A few words cannot tell other code pages apart, so the user names those.
_CANDIDATES = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _WESTERN)
# Western text has its accents among plain letters. This is another script, or UTF-8 that is mixed with something else.
_GARBLED = re.compile(rb"[\x80-\xff]{3}|\xc3[\x80-\xbf]")
_CELL_BYTES = 8  # of memory, beside its text
_SEARCHED_CHUNKS = 64  # for the first that is not ASCII


@dataclass(frozen=True)
class TextFile:
    """A `file` in this `encoding`. Messages name the options of the `dialect`."""

    file: File
    encoding: str
    dialect: Dialect

    @classmethod
    def of(cls, file: File, dialect: Dialect) -> "TextFile":
        """Return the file in the user's encoding, or Unicode, or that of the training file, or else Windows-1252."""
        try:
            return cls(file, codecs.lookup(dialect.encoding or _detected_encoding(file, dialect)).name, dialect)
        except LookupError:
            given = dialect.spelling.setting("encoding", str(dialect.encoding))
            raise InputError(f"{given} is not a known encoding. Try utf-8, cp1252 or cp1251.") from None

    @property
    def path(self) -> Path:
        return self.file.path

    @cached_property
    def start(self) -> str:
        return next(self.blocks()).lstrip("\ufeff")

    def blocks(self) -> Iterator[str]:
        """Yield the text about a megabyte at a time, and name the first line that cannot be decoded."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        line = 1
        for chunk in chain(self.file.chunks(), [b""]):
            try:
                yield decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                raise self._undecodable(line + chunk[: getattr(error, "start", 0)].count(b"\n")) from None
            line += chunk.count(b"\n")

    def lines(self) -> Iterator[str]:
        """Yield the lines of a file that has passed `check`, without byte-order marks and end-of-file characters."""
        with io.TextIOWrapper(self.file.open(), self.encoding, newline="") as text:
            for line in text:
                yield line.replace("\ufeff", "").rstrip("\x1a\x00")

    def check(self, whole: bool, separator: str = ",") -> None:
        """Refuse what cannot be decoded and a line that is too long, before any is parsed.

        Of a table that will be held `whole`, also refuse too many rows, or more cells than the memory holds. Each
        follows a `separator`.
        """
        open_line = 0
        quotes = 0
        rows = -1  # for the header
        size = 0
        for block in self.blocks():
            line_break = "\n" if "\n" in block else "\r"
            line_end, has_break, rest = block.partition(line_break)
            open_line += len(line_end)
            if open_line > MOST_LINE_CHARACTERS:
                raise InputError(
                    f"{self.path} has a line of over {MOST_LINE_CHARACTERS:,} characters. Give each example a line."
                )
            if has_break:
                open_line = len(rest.rpartition(line_break)[2])
            if whole:
                rows += "".join(block.split('"')[quotes % 2 :: 2]).count(line_break)  # outside quotation marks
                quotes += block.count('"')
                size += len(block) + _CELL_BYTES * block.count(separator)
                check_rows(str(self.path), rows)
                check_table_memory(str(self.path), size)

    def _undecodable(self, line: int) -> InputError:
        if not self.file.media_type.startswith("text/") and self.dialect.encoding is None:
            return InputError(
                f"{self.path} is not text, nor a format that is read, as an .xls workbook or one with a password is "
                "not. Save it as CSV, .xlsx or Parquet."
            )
        spelling = self.dialect.spelling
        naming = f"Name its encoding with {spelling.name('encoding')}, or save" if spelling.has("encoding") else "Save"
        return InputError(f"{self.path} is not {self.encoding.upper()} text at line {line}. {naming} it as UTF-8.")


def _detected_encoding(file: File, dialect: Dialect) -> str:
    sample = next((chunk for chunk in islice(file.chunks(), _SEARCHED_CHUNKS) if not chunk.isascii()), file.start)
    found = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=_CANDIDATES, compat_names=False)
    encoding = codecs.lookup(found["encoding"] or "utf-8").name
    if encoding != _WESTERN:
        return "utf-8" if encoding == "ascii" else encoding
    trained = dialect.trained.encoding
    if trained and not codecs.lookup(trained).name.startswith("utf"):
        return trained
    if any(map(_GARBLED.search, file.chunks())):
        return "utf-8"  # whose refusal names the line and the option
    fix = f"pass {dialect.spelling.name('encoding')}" if dialect.spelling.has("encoding") else "save it as UTF-8"
    warnings.warn(f"{file.path} is not UTF-8, so it is read as Windows-1252. If names look wrong, {fix}.", stacklevel=2)
    return _WESTERN
