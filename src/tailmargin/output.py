"""The files that commands write for people. None replaces anything but an unedited file of its own kind."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from tailmargin.atomic import atomic
from tailmargin.exceptions import InputError
from tailmargin.receipts import has_receipt, keep_receipt


@dataclass(frozen=True)
class Output:
    """Writes the files of one `command`. With `force`, they replace whatever is there."""

    command: str
    force: bool = False

    def would_destroy(self, path: Path) -> bool:
        """Return whether `path` holds anything that this command did not write, or that was edited since."""
        return holds_content(path) and not has_receipt(self.command, _digest(path))

    def check(self, *paths: Path) -> None:
        """Refuse the `paths` unless writing them loses nothing, or was forced."""
        for path in paths:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Name a new file.")
            if not self.force and self.would_destroy(path):
                raise InputError(
                    f"{path} exists, and is not as `tailmargin {self.command}` left it. "
                    "Move it away, or add --force to replace it."
                )

    @contextmanager
    def open(self, path: Path, encoding: str | None = None) -> Iterator[IO[Any]]:
        """Yield the file to write, as `atomic` does. It is checked now too, since work may have taken a while."""
        self.check(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, encoding) as file:
            yield file
        if holds_content(path):
            keep_receipt(self.command, _digest(path))


def holds_content(path: Path) -> bool:
    """Return whether a write would replace anything. A pipe, a device or an empty file has nothing to lose."""
    return path.is_file() and path.stat().st_size > 0


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
