"""Augmentation. The built-in kinds change an image before the model's preprocessing, and a user's changes a batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import transforms

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher
from tailmargin.encoders.seeds import seed_of, seeded
from tailmargin.exceptions import InputError
from tailmargin.option import build_target

_CROP_AREAS = [0.08, 1.0]  # the usual ones for ImageNet
_CROP_RATIOS = [3 / 4, 4 / 3]
_GREY = (128, 128, 128)


@dataclass(frozen=True)
class ImageAugment:
    """The augmentation that `backbone.augment` names, for a network that sees images of this width and height."""

    kind: str | bool
    size: tuple[int, int]

    def __call__(self, image: Image.Image, rng: np.random.Generator) -> Image.Image:
        image = _resized_crop(image, self.size, rng) if self.kind == "resized_crop" else _shifted(image, rng)
        if rng.random() < 0.5:
            image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        if self.kind == "rand":
            with seeded(int(rng.integers(2**32))):
                image = _cut_out(transforms.RandAugment()(image.convert("RGB")), rng)
        return image


def _shifted(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Return `image` shifted by up to an eighth of each side. On CIFAR, that is a crop from 4 pixels of padding."""
    left, top = (int(rng.integers(-(side // 8), side // 8 + 1)) for side in image.size)
    return image.crop((left, top, left + image.width, top + image.height))


def _resized_crop(image: Image.Image, size: tuple[int, int], rng: np.random.Generator) -> Image.Image:
    with seeded(int(rng.integers(2**32))):
        top, left, height, width = transforms.RandomResizedCrop.get_params(image, _CROP_AREAS, _CROP_RATIOS)
    return image.resize(size, Image.Resampling.BICUBIC, box=(left, top, left + width, top + height))


def _cut_out(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Return `image` with a grey patch of half its width and height, centred anywhere (DeVries and Taylor 2017)."""
    left, top = (int(rng.integers(side)) - side // 4 for side in image.size)
    image.paste(_GREY, (left, top, left + image.width // 2, top + image.height // 2))
    return image


class BatchAugment:
    """A user's function from a batch to a batch, which the config `node` builds.

    Images reach it with values from 0 to 1, as torchvision's transforms expect, however the `batcher` normalises them.
    Those transforms draw once for all that they are given, so they get one image at a time.
    """

    def __init__(self, node: Mapping[str, Any], batcher: Batcher, of_images: bool) -> None:
        self.function: Callable[[Tensor], Tensor] = build_target("backbone.augment", node)
        if not callable(self.function):
            raise InputError(f"backbone.augment._target_ must build a callable, not {type(self.function).__name__}.")
        self.black_and_white = None
        if of_images:
            plain = batcher([Image.new("RGB", (32, 32), colour) for colour in ("black", "white")])
            self.black_and_white = plain.mean(dim=(2, 3), keepdim=True)

    def __call__(self, batch: Tensor, key: tuple[int, ...], places: Array) -> Tensor:
        """Return the augmented `batch`. `key` names its draws, and `places` (n,) its examples over all ranks."""
        if self.black_and_white is None:
            return self._checked(batch, key)
        black, white = self.black_and_white = self.black_and_white.to(batch)
        images = ((batch - black) / (white - black)).clamp(0, 1)
        if type(self.function).__module__.startswith("torchvision."):
            images = torch.cat([self._checked(image, (*key, place)) for image, place in zip(images.split(1), places)])
        else:
            images = self._checked(images, key)
        return black + (white - black) * images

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
