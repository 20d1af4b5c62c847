"""Features on disk, keyed by each example's content and by the encoder's weights, preprocessing and precision."""

import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from tailmargin.checks import Array
from tailmargin.datasets.named import data_root
from tailmargin.encoders.precision import SINGLE
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, write_arrays
from tailmargin.terminal import say, working

_FORMAT = 1
# The examples in a file, which is the most that an interruption loses on one device. A GPU waits while one is written.
CPU_SHARD = 256
GPU_SHARD = 8192

Encode = Callable[[Raw], Array]


def cached_features(
    inputs: Raw,
    fingerprint: str,
    *encoders: Encode,
    precision: str = SINGLE,
    quiet: bool = False,
    shard: int = CPU_SHARD,
) -> Array:
    """Return the features of `inputs`, with shape (N, width), from the cache of the encoder with this `fingerprint`.

    The work on those that no run has stored is shared between `encoders`, one for each device, and any other processes
    that want them now. They compute in this `precision`. Unless `quiet`, it says how many came from the cache.
    """
    root = Path(os.environ.get("TAILMARGIN_CACHE") or data_root() / "features").expanduser()
    keys = [inputs.digest(index) for index in range(len(inputs))]
    suffix = "" if precision == SINGLE else f"-{precision}"
    work = _Work(root / f"v{_FORMAT}-{fingerprint}{suffix}", inputs, keys, shard)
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
    how = "" if precision == SINGLE else f" in {precision}"
    message = f"Encoded {work.encoded} {inputs.noun}{how}; {len(work.found) - work.encoded} came from the cache"
    repeats = len(keys) - len(work.found)
    if repeats > 0:
        message += f", and {repeats} are repeats"
    if not quiet:
        say(f"{message}.")
    return np.stack([work.found[key] for key in keys])


class _Work:
    """The encoding of one set of inputs, shared between this process's threads and any other processes.

    `missing` maps each key without features to its row of `inputs`, and `found` maps the other keys to their features.
    A worker claims a shard by listing its keys in a file and holding that file's lock, which dies with it.
    """

    def __init__(self, folder: Path, inputs: Raw, keys: list[str], shard: int) -> None:
        self.folder = folder
        self.inputs = inputs
        self.missing = {key: row for row, key in enumerate(keys)}
        self.found: dict[str, Array] = {}
        self.seen_shards: set[str] = set()
        self.encoded = 0
        self.stopped = False
        self.thread_lock = threading.Lock()
        self.shard_size = min(shard, shard // 8 * (1 + len(keys) // 512))
        if folder.is_dir():
            self._read_new_shards()

    def share(self, encoders: Sequence[Encode], update: Callable[[str], None]) -> None:
        """Encode all that is missing, with one thread for each of `encoders`. `update` is given the progress."""
        with ThreadPoolExecutor(len(encoders)) as pool:
            others = [pool.submit(self._run_worker, encode, update) for encode in encoders[1:]]
            self._run_worker(encoders[0], update)
            for other in others:
                other.result()

    def _run_worker(self, encode: Encode, update: Callable[[str], None]) -> None:
        """Claim and encode shards until nothing is missing or another thread has stopped."""
        try:
            while self.missing and not self.stopped:
                with self._claimed() as (name, rows):
                    update(f"{len(self.found):,} of {len(self.found) + len(self.missing):,}")
                    if rows:
                        self._encode_shard(encode, self.folder / f"{name}.npz", rows)
                if not rows:
                    time.sleep(0.05)  # the rest is with other workers
        finally:
            self.stopped = True

    def _encode_shard(self, encode: Encode, shard: Path, rows: dict[str, int]) -> None:
        """Encode `rows`, write their features to the file `shard`, and keep them in memory."""
        features = encode(self.inputs[np.array(list(rows.values()))])
        with self.thread_lock:
            self.seen_shards.add(shard.name)  # before the file exists, so that no thread reads it back
        write_arrays(shard, {"keys": list(rows), "features": features}, _FORMAT)
        with self.thread_lock:
            self._keep(zip(rows, features))
            self.encoded += len(rows)

    @contextmanager
    def _claimed(self) -> Iterator[tuple[str, dict[str, int]]]:
        """Claim missing keys that no other worker has, for the block. Yield the shard's name, and each key's row."""
        claim = self.folder / f"{uuid.uuid4().hex}.claim"
        try:
            with FileLock(f"{claim}.lock"):
                with self.thread_lock, FileLock(self.folder / ".lock"):
                    claims = [self.folder / name for name in os.listdir(self.folder) if name.endswith(".claim")]
                    taken = {key for path in claims for key in _claimed_keys(path)}
                    self._read_new_shards()  # after the claims, to include the shards of those that have just ended
                    unclaimed = ((key, row) for key, row in self.missing.items() if key not in taken)
                    rows = dict(islice(unclaimed, self.shard_size))
                    claim.write_text(" ".join(rows))
                yield claim.stem, rows
        finally:
            _remove(claim)

    def _read_new_shards(self) -> None:
        shards = {name for name in os.listdir(self.folder) if name.endswith(".npz")}
        for name in sorted(shards - self.seen_shards):
            self.seen_shards.add(name)
            self._keep(_read(self.folder / name))

    def _keep(self, entries: Iterable[tuple[str, Array]]) -> None:
        """Record the features of those keys in `entries` that are still missing."""
        for key, features in entries:
            if key in self.missing:
                self.found[key] = features.copy()  # a view would keep its whole shard in memory
                del self.missing[key]


def _claimed_keys(path: Path) -> list[str]:
    """Return the keys in the claim file at `path` if its worker is alive. Otherwise remove it, and return no keys."""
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
    """Return each key in `shard` with its features. A damaged shard is removed with a warning, and gives nothing."""
    try:
        arrays = read_arrays(shard, ("keys", "features"), _FORMAT)
    except InputError:
        warnings.warn(f"The cache entry {shard} is damaged and will be rebuilt.", stacklevel=2)
        shard.unlink(missing_ok=True)
        return []
    return list(zip(arrays["keys"].tolist(), arrays["features"]))
