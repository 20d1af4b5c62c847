"""Fingerprints of the files that a config names, so that a run notices when they change under it."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Any

from tailmargin.datasets.folder import folders_of
from tailmargin.exceptions import InputError
from tailmargin.files import LOCAL_MODEL
from tailmargin.launch.config import path_keys
from tailmargin.runs.config import Config, flatten
from tailmargin.runs.folder import MODEL, RunFolder


def fingerprints(config: Config) -> dict[str, str]:
    """Return a digest for each key that names a file or a folder.

    It covers a file's content, or the names and sizes of the files under a folder. The root of `dataset=list` may hold
    millions of files, so its lists stand for it.
    """
    settings = flatten(config)
    digests = {}
    for key in path_keys(config):
        path = Path(str(settings.get(key)).removeprefix(LOCAL_MODEL))
        if not path.is_absolute():
            continue
        dataset = settings.get("dataset") if key == "dataset.path" else None
        try:
            if key == "backbone.start":  # a run stands or falls with its model
                path = RunFolder.of_seed(path, config["seed"]).path / MODEL
            if path.is_file():
                digests[key] = _file_digest(path, path.stat().st_mtime_ns)
            elif path.is_dir() and dataset != "list":
                digests[key] = _folder_digest(path, "table" if key == "dataset.test_path" else dataset)
        except (OSError, InputError):
            continue  # whatever reads the file explains the problem
    return digests


def changed_input(record: dict[str, Any], now: dict[str, str]) -> str | None:
    """Return a key whose fingerprint in `now` differs from that of the run in `record`, or None if none does."""
    for key, digest in record.get("inputs", {}).items():
        if key in now and now[key] != digest:
            return key
    return None


@lru_cache(maxsize=16)
def _file_digest(path: Path, modified: int) -> str:
    """Return a digest of the file's content. The time `modified` is in the cache's key, so an edit is noticed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _folder_digest(root: Path, dataset: str | None) -> str:
    """Return a digest of the names and sizes of the examples and the weight files under a `dataset`'s `root`."""
    if dataset == "folder":
        splits = [folder.relative_to(root) for folder in folders_of(root) if folder]
    else:
        splits = [Path("train"), Path("test")]
    patterns = [(split / "*/**/[!.]*").as_posix() for split in splits]
    patterns += ["[!.]*.safetensors", "[!.]*.bin"]
    if dataset == "table":
        patterns = ["**/[!._]*"]
    files = sorted(path for pattern in patterns for path in root.glob(pattern) if path.is_file())
    listing = ascii([(path.relative_to(root).as_posix(), path.stat().st_size) for path in files])
    return hashlib.sha256(listing.encode()).hexdigest()[:32]
