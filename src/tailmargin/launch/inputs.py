"""Fingerprints of the files that a config names, so that a run notices when they change under it."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Any

from tailmargin.data.folder import folders_of
from tailmargin.launch.config import path_keys
from tailmargin.runs.config import Config, flatten


def fingerprints(config: Config) -> dict[str, str]:
    """Of a file's content, or of the names and sizes under a folder, for each key that names one.

    The root of `dataset=list` may hold millions of files, so its lists stand for it.
    """
    settings, found = flatten(config), {}
    for key in path_keys(config):
        path = Path(str(settings.get(key)).removeprefix("local-dir:"))
        try:
            if path.is_absolute() and not path.is_dir():
                found[key] = _of_file(path, path.stat().st_mtime_ns)
            elif path.is_absolute() and (key != "dataset.path" or settings.get("dataset") != "list"):
                found[key] = _of_folder(path, key == "dataset.path" and settings.get("dataset") == "folder")
        except OSError:
            continue  # whatever reads the file explains the problem
    return found


def changed_input(record: dict[str, Any], now: dict[str, str]) -> str | None:
    """A key whose file differs from the one that the run in `record` read."""
    return next((key for key, digest in record.get("inputs", {}).items() if now.get(key, digest) != digest), None)


@lru_cache(maxsize=16)
def _of_file(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _of_folder(root: Path, of_images: bool) -> str:
    splits = (
        [each.relative_to(root) for each in folders_of(root) if each] if of_images else [Path("train"), Path("test")]
    )
    patterns = (*((split / "*/**/[!.]*").as_posix() for split in splits), "[!.]*.safetensors", "[!.]*.bin")
    files = sorted(path for pattern in patterns for path in root.glob(pattern) if path.is_file())
    listing = ascii([(path.relative_to(root).as_posix(), path.stat().st_size) for path in files])
    return hashlib.sha256(listing.encode()).hexdigest()[:32]
