"""Encoded images on disk, keyed by each image's content and by the encoder's weights and preprocessing."""

import os
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.data.named import data_root
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, write_arrays
from tailmargin.linalg import blocks
from tailmargin.terminal import say, working

_FORMAT = 1
_SHARD = 256  # images a file: the most that an interruption loses


def cached_features(images: Images, fingerprint: str, encode: Callable[[Images], Array]) -> Array:
    """Features of `images`, calling `encode` only for those that no earlier run has stored."""
    root = Path(os.environ.get("TAILMARGIN_CACHE") or data_root() / "features").expanduser()
    folder = root / f"v{_FORMAT}-{fingerprint}"
    keys = [images.digest(index) for index in range(len(images))]
    position = dict(zip(keys, range(len(keys))))
    found: dict[str, Array] = {}
    seen: set[Path] = set()

    def missing() -> list[str]:
        for shard in sorted(set(folder.glob("*.npz")) - seen):
            seen.add(shard)
            found.update((key, row.copy()) for key, row in _read(shard) if key in position)
        return [key for key in position if key not in found]

    encoded = 0
    if missing():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Jobs take turns, so that a sweep encodes each image once.
            with working("Encoding images") as update, FileLock(folder / ".lock"):
                wanted = missing()
                for part in blocks(len(wanted), _SHARD):
                    update(f"{encoded} of {len(wanted)}")
                    features = encode(images[np.array([position[key] for key in wanted[part]])])
                    write_arrays(
                        folder / f"{uuid.uuid4().hex}.npz", {"keys": wanted[part], "features": features}, _FORMAT
                    )
                    found.update(zip(wanted[part], features))
                    encoded += len(features)
        except OSError as error:
            raise InputError(
                f"Cannot write the feature cache in {root}: {error.strerror}. "
                "Set TAILMARGIN_CACHE to a folder that can be written."
            ) from None
    say(f"Encoded {encoded} images; {len(keys) - encoded} came from the cache.")
    return np.stack([found[key] for key in keys])


def _read(shard: Path) -> list[tuple[str, Array]]:
    try:
        arrays = read_arrays(shard, ("keys", "features"), _FORMAT)
    except InputError:
        warnings.warn(f"The cache entry {shard} is damaged and will be rebuilt.", stacklevel=2)
        shard.unlink(missing_ok=True)
        return []
    return list(zip(arrays["keys"].tolist(), arrays["features"]))
