"""A file's bytes and its format, whether it is plain or compressed."""

import bz2
import gzip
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
        """Return the unpacked content of a file."""
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the path.")
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device, and a table is read more than once. Save it to a file.")
        file = cls(path, lambda: path.open("rb"))
        if decompress := _DECOMPRESSORS.get(file.media_type):
            return cls(path, lambda: decompress(path))
        return _unzipped(path) if file.media_type == _ZIP else file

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
        """Yield about a megabyte at a time, in whole lines where it has such."""
        with self.naming_damage(), self.open() as stream:
            while chunk := stream.read(_CHUNK_BYTES) + stream.readline(_CHUNK_BYTES):
                yield chunk

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            if getattr(error, "errno", None):  # the system's own, such as a permission that is denied
                raise
            raise InputError(f"{self.path} is truncated or damaged. Copy or create it again.") from None


def _unzipped(path: Path) -> File:
    """Return the one file in a zip archive."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise InputError(
                f"{path} is a zip archive that holds {listed(names, 5) or 'nothing'}. "
                "Unpack it, and give the table or the folder."
            )
        try:
            archive.open(names[0]).close()
        except RuntimeError:
            raise InputError(f"{path} is a zip archive with a password or an unusual method. Unpack it.") from None
    return File(path, lambda: zipfile.ZipFile(path).open(names[0]))
