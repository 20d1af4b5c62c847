"""A file's bytes and its format, whether it is plain, compressed or a pipe."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import chardet

from tailmargin.exceptions import InputError
from tailmargin.limits import check_table_memory
from tailmargin.spelling import listed

WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_ZIP = "application/zip"
_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "application/gzip": gzip.open,
    "application/x-bzip2": bz2.open,
    "application/x-xz": lzma.open,
}
_CHUNK_BYTES = 2**20
_SIGNATURE_BYTES = 4096


@dataclass(frozen=True)
class File:
    """The content of the file at `path`, which each call of `open` gives from its start."""

    path: Path
    open: Callable[[], IO[bytes]]

    @classmethod
    def at(cls, path: Path) -> "File":
        """Return the unpacked content of a file or a pipe."""
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the path.")
        file = cls(path, lambda: path.open("rb"))
        if not path.is_file():
            file = _in_memory(file)
        if decompress := _DECOMPRESSORS.get(file.media_type):
            return cls(path, lambda: decompress(path if path.is_file() else file.open()))
        return _unzipped(file) if file.media_type == _ZIP else file

    @cached_property
    def start(self) -> bytes:
        return next(self.chunks(), b"")

    @cached_property
    def media_type(self) -> str:
        """The format that its first bytes show, such as "application/gzip"."""
        found = str(chardet.detect(self.start[:_SIGNATURE_BYTES], include_encodings=["utf-8", "cp1252"])["mime_type"])
        if found != _ZIP:
            return found
        with self.naming_damage(), self.open() as stream, zipfile.ZipFile(stream) as archive:
            return WORKBOOK if "xl/workbook.xml" in archive.namelist() else _ZIP

    def chunks(self) -> Iterator[bytes]:
        with self.naming_damage(), self.open() as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                yield chunk

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            if getattr(error, "errno", None):  # the system's own, such as a permission that is denied
                raise
            raise InputError(f"{self.path} is truncated or damaged. Copy or create it again.") from None


def _in_memory(pipe: File) -> File:
    """Return all that a pipe gives, since a table is read more than once."""
    buffer = io.BytesIO()
    for chunk in pipe.chunks():
        check_table_memory(str(pipe.path), buffer.tell())
        buffer.write(chunk)
    content = buffer.getvalue()
    return File(pipe.path, lambda: io.BytesIO(content))


def _unzipped(file: File) -> File:
    """Return the one file in a zip archive."""

    def archive() -> zipfile.ZipFile:
        return zipfile.ZipFile(file.path if file.path.is_file() else file.open())

    members = [each for each in archive().infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX")]
    if len(members) != 1:
        names = listed([each.filename for each in members], 5) or "nothing"
        raise InputError(f"{file.path} is a zip archive that holds {names}. Unpack it, and give the table or folder.")
    try:
        archive().open(members[0]).close()
    except RuntimeError:
        raise InputError(f"{file.path} is a zip archive with a password or an unusual method. Unpack it.") from None
    return File(file.path, lambda: archive().open(members[0]))
