"""A model's own preprocessing, done by the batch on a device to images that travel there as bytes.

Each library has its own settings for resizing, cropping and normalising. For images of one size, they all come to a
matrix on the rows, one on the columns and a line for each channel. Those are found by trying the library's function.
They must be exact, rounding included: half a grey level turns DINOv2's features to a cosine of 0.97.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tailmargin.checks import Array

Prepare = Callable[[Sequence[Image.Image]], Tensor]

_FILTERS = (Image.Resampling.BICUBIC, Image.Resampling.BILINEAR, Image.Resampling.LANCZOS, Image.Resampling.NEAREST)
_MOST_CROPPED = 4  # A side is sought up to so many times as long as the crop that is taken from it.
# In grey levels, on average. Sums in floating and in fixed point round a few pixels differently, and too many at sizes
# where sums are often exactly a half.
_MOST_MISS = 0.01
_DESCRIBED_SIZE = (106, 159)  # the height and width of an oblong image, which shows whether a model squashes or crops


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Maps bytes (n, h, w, 3) to a network's inputs (n, 3, H, W).

    Attributes
    ----------
    black, span : (3,) the input that stands for black, and what white adds to it.
    across, down : (W, w) and (H, h), or None if the bytes already have the network's size.
    """

    black: Tensor
    span: Tensor
    channels_last: bool
    across: Tensor | None = None
    down: Tensor | None = None

    @classmethod
    def normalising(cls, prepare: Prepare) -> Self:
        """Return the last step of `prepare`, for images that it has already resized."""
        plain = prepare([Image.new("RGB", (32, 32), colour) for colour in ("black", "white")]).float()
        black, white = plain[:, :, plain.shape[2] // 2, plain.shape[3] // 2]
        return cls(black, white - black, plain.is_contiguous(memory_format=torch.channels_last))

    @classmethod
    def measured(cls, prepare: Prepare, height: int, width: int) -> Self | None:
        """Return all of `prepare` for images of this size, or None if it does more than this class can."""
        plain = cls.normalising(prepare)

        def levels(pixels: Array) -> Array:
            return plain.levels(prepare([Image.fromarray(pixels)]))[0].numpy()

        noise = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
        across = _resizing(noise[0], levels(noise[:1].repeat(height, axis=0))[0])
        down = _resizing(noise[:, 0], levels(noise[:, :1].repeat(width, axis=1))[:, 0])
        if across is None or down is None:
            return None
        is_same_size = np.array_equal(across, np.eye(width)) and np.array_equal(down, np.eye(height))
        found = plain if is_same_size else replace(plain, across=torch.tensor(across), down=torch.tensor(down))
        misses = plain.levels(found(torch.from_numpy(noise[None])))[0].numpy() - levels(noise)
        return found if np.abs(misses).mean() <= _MOST_MISS else None

    def to(self, device: torch.device) -> Self:
        moved: dict[str, Any] = {name: each.to(device) for name, each in vars(self).items() if isinstance(each, Tensor)}
        return replace(self, **moved)

    def levels(self, inputs: Tensor) -> Tensor:
        """Return the values (n, H, W, 3), from 0 to 255, that a network's `inputs` were normalised from."""
        return (inputs.permute(0, 2, 3, 1) - self.black) * (255 / self.span)

    def __call__(self, pixels: Tensor) -> Tensor:
        values = pixels.float()
        if self.across is not None and self.down is not None:
            with torch.autocast(pixels.device.type, enabled=False):
                rows = _as_bytes(torch.einsum("nhwc,xw->nhxc", values, self.across))  # which the libraries do first
                values = _as_bytes(self.down.expand(len(rows), -1, -1).bmm(rows.flatten(2))).unflatten(2, (-1, 3))
        inputs = torch.addcmul(self.black, values.div_(255), self.span).permute(0, 3, 1, 2)
        return inputs.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)


def _as_bytes(values: Tensor) -> Tensor:
    """Round and clip in place as Pillow does after each of its passes, with a half going up."""
    return values.add_(0.5).floor_().clamp_(0, 255)


def described(prepare: Prepare) -> str:
    """Return what `prepare` does to an image, in words for someone who has to do the same without it."""
    plain = Preprocessing.normalising(prepare)
    noise = np.random.default_rng(0).integers(256, size=(*_DESCRIBED_SIZE, 3), dtype=np.uint8)
    stripes = noise[:, :1].repeat(noise.shape[1], axis=1), noise[:1].repeat(noise.shape[0], axis=0)
    rows, columns = plain.levels(prepare(list(map(Image.fromarray, stripes)))).numpy()
    down, across = _found_resizing(noise[:, 0], rows[:, 0]), _found_resizing(noise[0], columns[0])
    if down is None or across is None:
        resizing = "resized as its own library does"
    else:
        is_squashed = abs(across[0] / down[0] - _DESCRIBED_SIZE[1] / _DESCRIBED_SIZE[0]) > 0.05
        size = f"{across[0]} by {down[0]}" if is_squashed else f"a shorter side of {down[0]}"
        crop = "" if (down[0], across[0]) == rows.shape[:2] else ", cropped at the centre"
        resizing = f"resized to {size} ({down[1].name.lower()}){crop}"
    mean, deviation = (
        [round(each, 4) + 0 for each in part.tolist()] for part in (-plain.black / plain.span, 1 / plain.span)
    )
    return f"{resizing}, divided by 255, less {mean} and divided by {deviation}"


def _resizing(line: Array, result: Array) -> Array | None:
    """Return the matrix (m, n) of the resizing and central crop that takes a `line` (n, 3) to the `result` (m, 3)."""
    if (found := _found_resizing(line, result)) is None:
        return None
    length, kind, start = found
    impulses = Image.fromarray(np.eye(len(line), dtype=np.float32))
    return np.asarray(impulses.resize((length, len(line)), kind)).T[start : start + len(result)].copy()


def _found_resizing(line: Array, result: Array) -> tuple[int, Image.Resampling, int] | None:
    """Return the length and the filter of that resizing, and where its crop starts."""
    kept = len(result)
    image = Image.fromarray(np.ascontiguousarray(line[None]))
    for length, kind in product(range(kept, _MOST_CROPPED * kept + 1), _FILTERS):
        resized = np.asarray(image.resize((length, 1), kind))[0]
        for start in {(length - kept) // 2, (length - kept + 1) // 2}:
            if np.abs(resized[start : start + kept] - result).mean() <= _MOST_MISS:
                return length, kind, start
    return None
