"""A model's own preprocessing, done by the batch on a device to images that travel there as bytes.

Each library resizes, crops and normalises in its own way. For images of one size, that is a matrix on the rows, one on
the columns and a line for each channel. Those are measured from the library's function, and checked against it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tailmargin.checks import Array

Prepare = Callable[[Sequence[Image.Image]], Tensor]

_DARK, _LIGHT = 32, 224  # the two sides of an edge, whose ringing then stays within a byte
_MOST_LEVELS = 2.5  # by which a pixel may differ from the library's, which rounds after each of its two passes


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

        def levels(images: Array) -> Tensor:
            return plain.levels(prepare(list(map(Image.fromarray, images))))

        def weights(responses: Tensor) -> Tensor:
            return (responses.diff(dim=0).T / (_LIGHT - _DARK)).contiguous()

        by_column = levels(_edges(height, width)).round()
        by_row = levels(_edges(width, height).swapaxes(1, 2)).round()
        across = weights(by_column[:, by_column.shape[1] // 2, :, 0])
        down = weights(by_row[:, :, by_row.shape[2] // 2, 0])
        is_same_size = across.equal(torch.eye(width).to(across)) and down.equal(torch.eye(height).to(down))
        found = plain if is_same_size else replace(plain, across=across, down=down)
        noise = np.random.default_rng(0).integers(256, size=(1, height, width, 3), dtype=np.uint8)
        miss = (plain.levels(found(torch.from_numpy(noise))) - levels(noise)).abs().max()
        return found if miss <= _MOST_LEVELS else None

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
                # The libraries resize the rows first, and clip to a byte after each pass.
                rows = torch.einsum("nhwc,xw->nhxc", values, self.across).clamp_(0, 255)
                values = self.down.expand(len(rows), -1, -1).bmm(rows.flatten(2)).clamp_(0, 255).unflatten(2, (-1, 3))
        inputs = torch.addcmul(self.black, values.div_(255), self.span).permute(0, 3, 1, 2)
        is_channels_last = self.channels_last and takes_channels_last(pixels.device)
        return inputs.contiguous(memory_format=torch.channels_last if is_channels_last else torch.contiguous_format)


def takes_channels_last(device: torch.device) -> bool:
    """On Apple's GPUs, batch norm has given wrong gradients with channels last."""
    return device.type != "mps"


def _edges(height: int, width: int) -> Array:
    """Return the images (width + 1, height, width, 3) of which the first 0, 1, 2 and more columns are light."""
    lines = np.where(np.tri(width + 1, width, -1, dtype=bool), _LIGHT, _DARK).astype(np.uint8)
    return np.tile(lines[:, None, :, None], (1, height, 1, 3))
