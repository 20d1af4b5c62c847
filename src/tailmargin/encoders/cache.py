"""Encoded images and texts on disk, keyed by each one's content and by the encoder's weights and preprocessing."""

import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from tailmargin.checks import Array
from tailmargin.data.named import data_root
from tailmargin.data.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, write_arrays
from tailmargin.terminal import say, working

_FORMAT = 1
_SHARD = 256  # examples a file: the most that an interruption loses on one device

Encode = Callable[[Raw], Array]


def cached_features(inputs: Raw, fingerprint: str, *encoders: Encode) -> Array:
    """Features of `inputs`. Those that no run has stored are shared between `encoders`, one for each device, and any
    other processes that want them now."""
    root = Path(os.environ.get("TAILMARGIN_CACHE") or data_root() / "features").expanduser()
    keys = [inputs.digest(index) for index in range(len(inputs))]
    work = _Work(root / f"v{_FORMAT}-{fingerprint}", inputs, keys)
    if work.missing:
        try:
            work.folder.mkdir(parents=True, exist_ok=True)
            with working(f"Encoding {inputs.noun}") as update:
                work.share(encoders, update)
        except OSError as error:
            raise InputError(
                f"Cannot write the feature cache in {root}: {error.strerror}. "
                "Set TAILMARGIN_CACHE to a folder that can be written."
            ) from None
    repeats = f", and {len(keys) - len(work.found)} are repeats" * (len(keys) > len(work.found))
    say(f"Encoded {work.encoded} {inputs.noun}; {len(work.found) - work.encoded} came from the cache{repeats}.")
    return np.stack([work.found[key] for key in keys])


class _Work:
    """A worker claims a shard by listing its keys in a file and holding that file's lock, which dies with it."""

    def __init__(self, folder: Path, inputs: Raw, keys: list[str]) -> None:
        self.folder, self.inputs, self.missing = folder, inputs, dict(zip(keys, range(len(keys))))
        self.found: dict[str, Array] = {}
        self.seen: set[str] = set()
        self.encoded, self.stopped, self.turn = 0, False, threading.Lock()
        self.size = min(_SHARD, 32 * (1 + len(keys) // 512))
        self._collect(os.listdir(folder) if folder.is_dir() else [])

    def share(self, encoders: Sequence[Encode], update: Callable[[str], None]) -> None:
        with ThreadPoolExecutor(len(encoders)) as pool:
            others = [pool.submit(self._serve, encode, update) for encode in encoders[1:]]
            self._serve(encoders[0], update)
            for other in others:
                other.result()

    def _serve(self, encode: Encode, update: Callable[[str], None]) -> None:
        try:
            while self.missing and not self.stopped:
                with self._claimed() as (name, rows):
                    update(f"{len(self.found):,} of {len(self.found) + len(self.missing):,}")
                    if rows:
                        features = encode(self.inputs[np.array(list(rows.values()))])
                        write_arrays(self.folder / f"{name}.npz", {"keys": list(rows), "features": features}, _FORMAT)
                with self.turn:
                    self.encoded += len(rows)
                if not rows:
                    time.sleep(0.05)  # the rest is with other workers
        finally:
            self.stopped = True

    @contextmanager
    def _claimed(self) -> Iterator[tuple[str, dict[str, int]]]:
        claim = self.folder / f"{uuid.uuid4().hex}.claim"
        try:
            with FileLock(f"{claim}.lock"):
                with self.turn, FileLock(self.folder / ".lock"):
                    names = os.listdir(self.folder)
                    taken = {key for name in names if name.endswith(".claim") for key in _claim(self.folder / name)}
                    self._collect(os.listdir(self.folder))  # with the shards of claims that have just ended
                    rows = dict(islice((item for item in self.missing.items() if item[0] not in taken), self.size))
                    claim.write_text(" ".join(rows))
                yield claim.stem, rows
        finally:
            _remove(claim)

    def _collect(self, names: list[str]) -> None:
        for name in sorted(set(names) - self.seen):
            self.seen.add(name)
            for key, row in _read(self.folder / name) if name.endswith(".npz") else ():
                if key in self.missing:
                    self.found[key] = row.copy()
                    del self.missing[key]


def _claim(path: Path) -> list[str]:
    """The keys that a living worker is encoding."""
    try:
        FileLock(f"{path}.lock").acquire(blocking=False).lock.release()
    except Timeout:
        try:
            return path.read_text().split()
        except FileNotFoundError:
            return []
    _remove(path)
    return []


def _remove(claim: Path) -> None:
    claim.unlink(missing_ok=True)
    Path(f"{claim}.lock").unlink(missing_ok=True)


def _read(shard: Path) -> list[tuple[str, Array]]:
    try:
        arrays = read_arrays(shard, ("keys", "features"), _FORMAT)
    except InputError:
        warnings.warn(f"The cache entry {shard} is damaged and will be rebuilt.", stacklevel=2)
        shard.unlink(missing_ok=True)
        return []
    return list(zip(arrays["keys"].tolist(), arrays["features"]))
