"""Networks that read plain pixels: a user's own, and the ResNet-32."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tailmargin.encoders.batchers import PixelBatcher
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.resnet import WIDTHS, ResNet32
from tailmargin.encoders.seeds import seeded
from tailmargin.exceptions import InputError
from tailmargin.option import build_target


def load_resnet32(size: tuple[int, int], seed: int) -> Encoder:
    """Return an untrained ResNet-32 for images of this width and height."""
    with seeded(seed):
        return Encoder("resnet32", ResNet32(), PixelBatcher(size, channels_last=True), WIDTHS[-1], origin="random")


def load_own(node: Mapping[str, Any], size: tuple[int, int], seed: int) -> Encoder:
    """Return the network that the config `node` builds, as an encoder.

    It is given RGB images of `size`, which is (width, height), with values from 0 to 1. `seed` decides its first
    weights.
    """
    with seeded(seed):
        body = build_target("backbone.network", node)
        if not isinstance(body, nn.Module):
            raise InputError(f"backbone.network._target_ must build a torch.nn.Module, not {type(body).__name__}.")
        batch = torch.zeros(2, 3, *size[::-1])
        try:
            with torch.no_grad():
                features = body.eval()(batch)
        except RuntimeError as error:
            raise InputError(
                f"backbone.network cannot take images of shape {tuple(batch.shape)} ({error}). Check backbone.size."
            ) from None
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != 2:
        found = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"backbone.network must return one row of features for each image; for two it gave {found}.")
    # Channels last make convolutions faster, but break `view` in code that does not expect them.
    batcher = PixelBatcher(size, channels_last=False)
    return Encoder(node["_target_"], body, batcher, features.shape[1], origin="random", own=True)
