"""Image and text models from Hugging Face, through transformers."""

import inspect
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import transformers
from PIL import Image, ImageOps
from torch import Tensor, nn

from tailmargin.encoders import hub
from tailmargin.encoders.batchers import Batcher, ImageBatcher
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.sentences import text_model
from tailmargin.exceptions import InputError


def load_hf(
    name: str,
    noun: str,
    key: str,
    size: int | None = None,
    prefix: str | None = None,
    revision: str | None = None,
    offline: bool = False,
) -> Encoder:
    """Return the model `name` as an encoder of "images" or "texts". `key` is the setting that named it, for messages.

    If the hub refuses a model that the download cache holds, that copy is used, with a warning.
    """
    model = hub.HubModel(name, revision, offline)
    try:
        return _load(model, noun, key, size, prefix)
    except hub.HubRefusal as refusal:
        if offline or not model.cached_commit():
            raise
        try:
            encoder = _load(replace(model, offline=True), noun, key, size, prefix)
        except InputError:
            raise refusal from None
    warnings.warn(f"Hugging Face did not give {name}, so the copy in the download cache is used.", stacklevel=2)
    return encoder


def _load(model: hub.HubModel, noun: str, key: str, size: int | None, prefix: str | None) -> Encoder:
    with hub.explained(model.name, key):
        network = hub.network_of(model)
        needed = "pixel_values" if noun == "images" else "input_ids"
        if needed not in inspect.signature(network.forward).parameters:
            raise InputError(f"{model.name} does not read {noun}. Give {key} a model that does, or leave it out.")
        body, batch = _image_model(model, network, size) if noun == "images" else text_model(model, network, prefix)
        try:
            with torch.no_grad():
                width = body.eval()(batch.sample()).shape[1]
        except (RuntimeError, ValueError):
            if size is None:
                raise
            raise InputError(
                f"{model.name} cannot read images of {size} pixels. Set another size, or leave it out."
            ) from None
    return Encoder(Path(model.name).name, body, batch, width, revision=model.cached_commit())


def _image_model(model: hub.HubModel, network: Any, size: int | None) -> tuple[nn.Module, Batcher]:
    """Return the module that gives an image model's features, and what prepares its batches."""
    processor = model.load(transformers.AutoImageProcessor)
    batch = ImageBatcher(_Processor(processor, size))
    if size and (found := tuple(batch.sample().shape[2:])) != (size, size):
        raise InputError(f"{model.name} prepares images at {found[1]} by {found[0]} pixels only. Leave out the size.")
    if hasattr(network.config, "mask_ratio"):
        network.config.mask_ratio = 0.0  # a masked autoencoder would hide most of each image
    return _ImageBody(network, size is not None), batch


@dataclass(frozen=True, repr=False)
class _Processor:
    """The model's own preprocessing. With a `size`, the largest central square is resized to that instead."""

    processor: Any
    size: int | None

    def __call__(self, image: Image.Image) -> Tensor:
        if self.size is None:
            return self.processor(image, return_tensors="pt")["pixel_values"][0]
        square = ImageOps.fit(image, (self.size,) * 2, getattr(self.processor, "resample", Image.Resampling.BICUBIC))
        return self.processor(square, do_resize=False, do_center_crop=False, return_tensors="pt")["pixel_values"][0]

    def __repr__(self) -> str:
        return f"{self.processor!r}{self.size}"


class _ImageBody(nn.Module):
    """Gives the output of the model's own pooling if that was trained, and else its class token."""

    def __init__(self, network: Any, resized: bool) -> None:
        super().__init__()
        self.model = network
        self.method = "get_image_features" if hasattr(network, "text_model") else "forward"
        stretches = "interpolate_pos_encoding" in inspect.signature(network.forward).parameters
        self.arguments = {"interpolate_pos_encoding": True} if resized and stretches else {}
        if self.method != "forward":
            del network.text_model

    def forward(self, pixels: Tensor) -> Tensor:
        output = getattr(self.model, self.method)(pixel_values=pixels, **self.arguments)
        if (pooled := getattr(output, "pooler_output", None)) is not None:
            return pooled.flatten(1)
        states = output.last_hidden_state
        return states[:, 0] if states.ndim == 3 else states.mean(dim=(2, 3))

    def extra_repr(self) -> str:
        return hub.settings_of(self.model)
