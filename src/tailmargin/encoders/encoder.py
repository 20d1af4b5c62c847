"""A network that turns images into features, with its own preprocessing."""

import hashlib
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.encoders.cache import cached_features
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks


@dataclass(frozen=True)
class Batcher:
    """Holds no network, so data-loading processes can be sent it."""

    preprocess: Callable[[Image.Image], Tensor]
    channels_last: bool

    def __call__(self, images: Sequence[Image.Image]) -> Tensor:
        stacked = torch.stack([self.preprocess(image.convert("RGB")) for image in images])
        return stacked.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)


@dataclass(frozen=True, eq=False)
class Encoder:
    """`body` maps preprocessed images to `width` features.

    A CLIP has `zero_shot`, which turns class names and prompts into unit class vectors and a logit scale. A user's
    `own` network is not cached, since its code may change while its layers and weights do not.
    """

    name: str
    body: nn.Module
    preprocess: Callable[[Image.Image], Tensor]
    width: int
    zero_shot: Callable[[list[str], Sequence[str] | None], tuple[Tensor, float]] | None = None
    own: bool = False

    def __post_init__(self) -> None:
        self.body.eval()

    @property
    def batch(self) -> Batcher:
        # Channels last make convolutions faster, but break `view` in code that does not expect them.
        return Batcher(self.preprocess, not self.own)

    def features(self, images: Images, device: str = "cpu") -> Array:
        encode = partial(self._encode, device=device)
        return encode(images) if self.own else cached_features(images, self._fingerprint(), encode)

    def _encode(self, images: Images, device: str) -> Array:
        self.body.to(device)
        with torch.no_grad():
            parts = [
                self.body(self.batch([images.open(i) for i in range(rows.start, rows.stop)]).to(device)).cpu().numpy()
                for rows in blocks(len(images), 16 if device == "cpu" else 128)
            ]
        if not np.isfinite(features := np.concatenate(parts)).all():
            raise InputError(f"{self.name} gives NaN features, so its weights are probably damaged. Supply them again.")
        return features

    def _fingerprint(self) -> str:
        """The layers count as well as the weights: the same weights with another activation give other features."""
        digest = hashlib.sha256(re.sub(r" at 0x\w+", "", f"{self.name}{self.body!r}{self.preprocess!r}").encode())
        for tensor in self.body.state_dict().values():
            digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
        return digest.hexdigest()[:24]


@contextmanager
def loading(key: str, model: str, weights: str | None) -> Iterator[None]:
    """Explain a failure to load the model of the config group `key`. A model is never left with random weights."""
    fix = (
        f"Set {key}.weights to a pretrained tag (which needs the network) or to a local file holding a state dict "
        f"for {key}.model={model}."
    )
    if not weights and ":" not in model:
        raise InputError(f"{key}.weights is empty, which would leave the model random. {fix}")
    if weights and Path(weights).suffix in (".pt", ".pth", ".bin", ".safetensors") and not Path(weights).is_file():
        raise InputError(f"There is no file {weights}. {fix}")
    # The libraries log each retry and each failure at length before raising it.
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # downloads, archives and mismatched layers fail with many types
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"Cannot load {key}.model={model} with weights {weights} ({reason}). {fix}") from None
    finally:
        logging.disable(previous)
