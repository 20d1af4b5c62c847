"""Pretrained image encoders from open_clip and timm, with their own preprocessing."""

import hashlib
import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from tailmargin.checks import Array
from tailmargin.data.cache import cached_features
from tailmargin.data.images import Images
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks

TEMPLATES = (
    "a picture showing a {}.",
    "a snapshot of one {}.",
    "a tiny, pixelated image of a {}.",
    "an out-of-focus shot of a {}.",
    "a {} seen from nearby.",
    "a {} seen from far away.",
    "this image contains a {}.",
    "a clear photograph of a {}.",
)


def best_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


@dataclass(frozen=True, eq=False)
class Encoder:
    """`body` maps preprocessed images to features. `clip` is the whole model and its tokenizer, if it is a CLIP."""

    name: str
    body: nn.Module
    preprocess: Callable[[Image.Image], Tensor]
    clip: tuple[Any, Any] | None = None

    def batch(self, images: Sequence[Image.Image]) -> Tensor:
        """With the channels last in memory, which makes convolutions faster."""
        stacked = torch.stack([self.preprocess(image.convert("RGB")) for image in images])
        return stacked.contiguous(memory_format=torch.channels_last)

    def features(self, images: Images) -> Array:
        return cached_features(images, self._fingerprint(), self._encode)

    def _encode(self, images: Images) -> Array:
        device = best_device()
        self.body.to(device)
        with torch.no_grad():
            parts = [
                self.body(self.batch([images.open(i) for i in range(rows.start, rows.stop)]).to(device)).cpu().numpy()
                for rows in blocks(len(images), 128 if device == "cuda" else 16)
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

    def zero_shot(self, class_names: list[str], templates: Sequence[str] | None) -> tuple[Tensor, float]:
        """Unit class vectors (c, d) from prompts, and CLIP's logit scale."""
        import open_clip

        assert self.clip is not None
        templates = TEMPLATES if templates is None else templates
        if not isinstance(templates, list | tuple) or not templates or not all(map(_has_placeholder, templates)):
            raise InputError(
                "backbone.templates must be a list of prompts, each with one {} for the class name, "
                f'such as ["a photo of a {{}}."]; got {templates!r}.'
            )
        model, tokenizer = self.clip
        names = [name.replace("_", " ") for name in class_names]
        vectors = open_clip.build_zero_shot_classifier(model.cpu(), tokenizer, names, list(templates))
        return vectors.T.contiguous(), float(model.logit_scale.detach().exp())


def _has_placeholder(template: Any) -> bool:
    try:
        return bool(template.format("a") != template.format("b"))
    except (AttributeError, IndexError, KeyError, ValueError):
        return False


def load_encoder(family: str, model: str, weights: str | None, size: int | None, key: str) -> Encoder:
    """`key` is the config group, for messages. A model is never left with random weights."""
    fix = (
        f"Set {key}.weights to a pretrained tag (which needs the network) or to a local file holding a state dict "
        f"for {key}.model={model}."
    )
    if not weights and ":" not in model:
        raise InputError(f"{key}.weights is empty, which would leave the model random. {fix}")
    if weights and Path(weights).suffix in (".pt", ".pth", ".bin", ".safetensors") and not Path(weights).is_file():
        raise InputError(f"There is no file {weights}. {fix}")
    try:
        with _quiet_libraries():
            encoder = _clip(model, weights, size, key) if family == "clip" else _timm(model, weights, size)
    except Exception as error:  # downloads, archives and mismatched layers fail with many types
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"Cannot load {key}.model={model} with weights {weights} ({reason}). {fix}") from None
    encoder.body.eval()
    return encoder


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """They log each retry and each failure at length before raising it."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(previous)


def _clip(name: str, weights: str | None, size: int | None, key: str) -> Encoder:
    import open_clip
    from open_clip.transform import PreprocessCfg, image_transform_v2

    if name.endswith(".json"):
        if not Path(name).is_file():
            raise FileNotFoundError(f"there is no file {name}")
        open_clip.add_model_config(name)
        name = Path(name).stem
    if f"{name}-quickgelu" in open_clip.list_models():
        if weights == "openai":
            raise ValueError(f"OpenAI's weights need {key}.model={name}-quickgelu")
        if weights and Path(weights).is_file():
            warnings.warn(f"If {weights} holds OpenAI's weights, they need {key}.model={name}-quickgelu.", stacklevel=2)
    has_own_weights, local = ":" in name, weights is not None and Path(weights).is_file()
    model = open_clip.create_model(
        name,
        None if has_own_weights else weights,
        force_image_size=size,
        require_pretrained=not (has_own_weights and local),
    ).eval()
    if has_own_weights and local:
        open_clip.load_checkpoint(model, weights)
    preprocess = image_transform_v2(PreprocessCfg(**open_clip.get_model_preprocess_cfg(model)), is_train=False)
    return Encoder(Path(name).name, model.visual, preprocess, (model, open_clip.get_tokenizer(name)))


def _timm(name: str, weights: str | None, size: int | None) -> Encoder:
    import timm

    source: dict[str, Any] = {}
    if weights and Path(weights).is_file():
        source = {"pretrained_cfg_overlay": {"file": weights, "custom_load": weights.endswith(".npz")}}
    elif weights and weights != "default":
        source = {"pretrained_cfg": weights}
    model = timm.create_model(name, pretrained=True, num_classes=0, **source)
    if "pretrained_cfg_overlay" in source:
        # Without the head, timm accepts a file that lacks any layers. Those left random differ between two loads.
        again = timm.create_model(name, pretrained=True, num_classes=0, **source).state_dict()
        for layer, tensor in model.state_dict().items():
            if not torch.allclose(tensor, again[layer], equal_nan=True):
                raise ValueError(f"the file has no {layer}")
    settings = timm.data.resolve_model_data_config(model)
    if size is not None:
        settings["input_size"] = (3, size, size)
        if (resize := getattr(model, "set_input_size", None)) is not None:
            resize(img_size=(size, size))
    return Encoder(name, model, timm.data.create_transform(**settings))
