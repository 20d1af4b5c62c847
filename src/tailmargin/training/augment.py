"""Augmentation on the device. The built-in kinds change the images' bytes, and a user's changes a prepared batch.

The built-in kinds draw nothing themselves. Each image comes with `CHANCES` numbers from 0 to 1 that decide its changes.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2 import functional as transforms

from tailmargin.checks import Array
from tailmargin.encoders.batches import on_device
from tailmargin.encoders.pixels import Preprocessing
from tailmargin.encoders.seeds import seed_of, seeded
from tailmargin.exceptions import InputError
from tailmargin.option import build_target

CHANCES = 9
_PLACE, _SHAPE, _MIRROR, _OPERATIONS, _PATCH = slice(0, 2), slice(2, 4), 4, slice(5, 7), slice(7, 9)

_LEAST_AREA = 0.08  # of a crop. This and its sides' ratio are the usual ones for ImageNet.
_MOST_RATIO = 4 / 3
_GREY = 128


def _moved(images: Tensor, shift: tuple[int, int] = (0, 0), shear: tuple[float, float] = (0, 0)) -> Tensor:
    degrees = [math.degrees(math.atan(slope)) for slope in shear]
    return transforms.affine(images, 0.0, list(shift), 1.0, degrees, center=[0, 0])


# RandAugment (Cubuk et al. 2020) at torchvision's default magnitude, 9 of 30. Each takes images and a sign.
OPERATIONS: tuple[Callable[[Tensor, int], Tensor], ...] = (
    lambda images, _: images,
    lambda images, sign: _moved(images, shear=(0.09 * sign, 0)),
    lambda images, sign: _moved(images, shear=(0, 0.09 * sign)),
    lambda images, sign: _moved(images, shift=(sign * int(45 / 331 * images.shape[3]), 0)),
    lambda images, sign: _moved(images, shift=(0, sign * int(45 / 331 * images.shape[2]))),
    lambda images, sign: transforms.rotate(images, 9.0 * sign),
    lambda images, sign: transforms.adjust_brightness(images, 1 + 0.27 * sign),
    lambda images, sign: transforms.adjust_saturation(images, 1 + 0.27 * sign),
    lambda images, sign: transforms.adjust_contrast(images, 1 + 0.27 * sign),
    lambda images, sign: transforms.adjust_sharpness(images, 1 + 0.27 * sign),
    lambda images, _: transforms.posterize(images, 7),
    lambda images, _: transforms.solarize(images, 178.5),
    lambda images, _: transforms.autocontrast(images),
    lambda images, _: transforms.equalize(images),
)


def augmented(pixels: Tensor, kind: str | bool, chances: Array) -> Tensor:
    """Return the bytes (n, h, w, 3) under the `kind` that `backbone.augment` names. A resized crop comes before."""
    pixels = _shifted_and_mirrored(pixels, 0 if kind == "resized_crop" else 1 / 8, chances)
    if kind != "rand":
        return pixels
    for choices in chances[:, _OPERATIONS].T:
        _apply_operations(pixels.permute(0, 3, 1, 2), choices)
    return _cut_out(pixels, chances[:, _PATCH])


def _shifted_and_mirrored(pixels: Tensor, reach: float, chances: Array) -> Tensor:
    """Shift by up to this `reach` of each side. On CIFAR, an eighth is a crop from 4 pixels of black padding."""
    count, height, width, _ = pixels.shape
    above, beside = int(reach * height), int(reach * width)
    top, left = (chances[:, _PLACE] * [2 * above + 1, 2 * beside + 1]).astype(int).T
    rows = top[:, None] + np.arange(height)
    columns = left[:, None] + np.where(chances[:, _MIRROR, None] < 0.5, np.arange(width)[::-1], np.arange(width))
    indices = np.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :]
    padded = functional.pad(pixels, (0, 0, beside, beside, above, above))
    return padded[tuple(on_device(each, pixels.device) for each in indices)]


def _apply_operations(images: Tensor, chances: Array) -> None:
    """Give each of the `images` (n, 3, h, w) one operation in place. Those with the same one go together."""
    choices = (chances * 2 * len(OPERATIONS)).astype(int)
    for choice in np.unique(choices).tolist():
        chosen = on_device(np.flatnonzero(choices == choice), images.device)
        images[chosen] = OPERATIONS[choice // 2](images[chosen].contiguous(), 1 if choice % 2 else -1)


def _cut_out(pixels: Tensor, chances: Array) -> Tensor:
    """Give each image a grey patch of half its width and height, centred anywhere (DeVries and Taylor 2017)."""

    def covered(side: int, chance: Array) -> Tensor:
        from_start = np.arange(side) - ((chance * side).astype(int) - side // 4)[:, None]
        return on_device((from_start >= 0) & (from_start < side // 2), pixels.device)

    rows, columns = map(covered, pixels.shape[1:3], chances.T)
    return pixels.masked_fill_(rows[:, :, None, None] & columns[:, None, :, None], _GREY)


def crop_boxes(chances: Array, width: int, height: int) -> Array:
    """Return the left, top, right and bottom (n, 4) of a random crop from each image of this size."""
    of_area, of_ratio = chances[:, _SHAPE].T
    area = (_LEAST_AREA + (1 - _LEAST_AREA) * of_area) * width * height
    ratio = _MOST_RATIO ** (2 * of_ratio - 1)
    sides = np.minimum(np.sqrt(np.column_stack([area * ratio, area / ratio])), [width, height])
    corner = chances[:, _PLACE] * ([width, height] - sides)
    return np.column_stack([corner, np.minimum(corner + sides, [width, height])])


def resized_crops(pixels: Tensor, chances: Array, size: tuple[int, int]) -> Tensor:
    """Return the `crop_boxes` of the bytes (n, h, w, 3), each resized to this width and height."""
    count, height, width, _ = pixels.shape
    left, top, right, bottom = (crop_boxes(chances, width, height) / [width, height, width, height]).T
    zero = np.zeros(count)
    maps = np.array([[right - left, zero, left + right - 1], [zero, bottom - top, top + bottom - 1]], np.float32)
    shape = [count, 3, size[1], size[0]]
    grid = functional.affine_grid(on_device(maps.transpose(2, 0, 1), pixels.device), shape, align_corners=False)
    crops = functional.grid_sample(pixels.permute(0, 3, 1, 2).float(), grid, "bicubic", "border", align_corners=False)
    return crops.clamp_(0, 255).round_().byte().permute(0, 2, 3, 1)


class BatchAugment:
    """A user's function from a batch to a batch, which the config `node` builds.

    Images reach it with values from 0 to 1, as torchvision's transforms expect, whatever their `normalising`.
    Those transforms draw once for all that they are given, so they get one image at a time.
    """

    def __init__(self, node: Mapping[str, Any], normalising: Preprocessing | None) -> None:
        self.function: Callable[[Tensor], Tensor] = build_target("backbone.augment", node)
        if not callable(self.function):
            raise InputError(f"backbone.augment._target_ must build a callable, not {type(self.function).__name__}.")
        self.normalising = normalising

    def __call__(self, batch: Tensor, key: tuple[int, ...], places: Array) -> Tensor:
        """Return the augmented `batch`. `key` names its draws, and `places` (n,) its examples over all ranks."""
        if self.normalising is None:
            return self._checked(batch, key)
        self.normalising = self.normalising.to(batch.device)
        black, span = (each.to(batch)[:, None, None] for each in (self.normalising.black, self.normalising.span))
        images = ((batch - black) / span).clamp(0, 1)
        if type(self.function).__module__.startswith("torchvision."):
            images = torch.cat([self._checked(image, (*key, place)) for image, place in zip(images.split(1), places)])
        else:
            images = self._checked(images, key)
        return black + span * images

    def _checked(self, batch: Tensor, key: tuple[int, ...]) -> Tensor:
        if isinstance(self.function, torch.nn.Module):
            self.function.to(batch.device)
        try:
            with seeded(seed_of(*key), batch.device):
                result = self.function(batch)
        except TypeError as error:
            raise InputError(
                f"backbone.augment cannot take a tensor of {batch.dtype} ({error}). "
                "Those of torchvision.transforms.v2 can."
            ) from None
        if not isinstance(result, Tensor) or result.shape[:2] != batch.shape[:2]:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise InputError(
                f"backbone.augment must map a batch to a batch. For shape {tuple(batch.shape)} it gave {found}."
            )
        return result
