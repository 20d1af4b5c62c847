"""A user's own network."""

from collections.abc import Mapping
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision import transforms

from tailmargin.encoders.batchers import ImageBatcher
from tailmargin.encoders.encoder import Encoder
from tailmargin.exceptions import InputError
from tailmargin.option import build_target


def load_own(node: Mapping[str, Any], size: tuple[int, int], seed: int) -> Encoder:
    """Return the network that the config `node` builds, as an encoder.

    It is given RGB images of `size`, which is (width, height), with values from 0 to 1. `seed` decides its first
    weights.
    """
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        body = build_target("backbone.network", node)
        if not isinstance(body, nn.Module):
            raise InputError(f"backbone.network._target_ must build a torch.nn.Module, not {type(body).__name__}.")
        preprocess = transforms.Compose([transforms.Resize(size[::-1]), transforms.ToTensor()])
        batch = torch.stack([preprocess(Image.new("RGB", size))] * 2)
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
    return Encoder(node["_target_"], body, ImageBatcher(preprocess, channels_last=False), features.shape[1], own=True)
