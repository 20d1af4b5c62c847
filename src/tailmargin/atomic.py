"""Writing a file whole or not at all, with no partial copy left behind."""

import os
import platform
import re
import shutil
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_PARTIAL = re.compile(r"\.(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{12}\.partial")
_ABANDONED_SECONDS = 3600  # without a write, after which another machine's process counts as gone


@contextmanager
def atomic(path: Path, encoding: str | None = None) -> Iterator[IO[Any]]:
    """Yield a file whose content replaces that of `path` if the block succeeds. It takes text if it has an `encoding`.

    As with a plain write, a link is followed, the mode is kept, a read-only file is refused, and a pipe or a device is
    written to.
    """
    # A file name that is not UTF-8 holds lone surrogates, which are written as their escapes.
    as_text = {"mode": "w", "encoding": encoding, "errors": "backslashreplace", "newline": ""}
    how: dict[str, Any] = as_text if encoding else {"mode": "wb"}
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        with path.open(**how) as file:
            yield file
        return

    path = Path(os.path.realpath(path))
    _remove_abandoned(path.parent)
    partial = path.with_name(f".{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:12]}.partial")
    with _removed_in_the_end(partial):
        with partial.open(**how) as file:
            if path.exists():
                _copy_permissions(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def _copy_permissions(source: Path, target: Path) -> None:
    """Copy the group, the owner and the mode, as far as this user and this file system allow."""
    status = source.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, target)


@contextmanager
def _removed_in_the_end(partial: Path) -> Iterator[None]:
    """Remove the file after the block, or before a SIGTERM that nothing handles ends the process."""

    def terminate(*_: object) -> None:
        with suppress(OSError):
            partial.unlink()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    is_main_thread = threading.current_thread() is threading.main_thread()
    handles_sigterm = is_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if handles_sigterm:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        partial.unlink(missing_ok=True)
        if handles_sigterm:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _remove_abandoned(folder: Path) -> None:
    """Remove the partial files of processes that were killed outright."""
    for path in folder.glob(".*.partial"):
        writer = _PARTIAL.fullmatch(path.name)
        if writer is None:
            continue
        with suppress(OSError):
            has_ended = writer["host"] == _HOST and not psutil.pid_exists(int(writer["process"]))
            if has_ended or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()
