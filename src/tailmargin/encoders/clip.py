"""CLIP models, through open_clip."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import open_clip
import torch
from open_clip.transform import PreprocessCfg, image_transform_v2
from PIL import Image
from torch import Tensor

from tailmargin.encoders.batchers import ImageBatcher
from tailmargin.encoders.encoder import Encoder, loading
from tailmargin.encoders.preprocessing import published_preprocessing
from tailmargin.exceptions import InputError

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


def load_clip(
    name: str, weights: str | None, size: int | None, key: str, preprocess: str | None = None, crop: bool = True
) -> Encoder:
    """Return the image encoder of the open_clip model `name`, with `weights` from a pretrained tag or a file.

    `key` is the config group, for messages. `preprocess` is the pretrained tag whose preprocessing to use. `crop` is
    as in `EncoderSpec`.
    """
    with loading(key, name, weights):
        if name.endswith(".json"):
            if not Path(name).is_file():
                raise FileNotFoundError(f"there is no file {name}")
            open_clip.add_model_config(name)
            name = Path(name).stem
        if f"{name}-quickgelu" in open_clip.list_models():
            if weights == "openai":
                raise ValueError(f"OpenAI's weights need {key}.model={name}-quickgelu")
            if weights and Path(weights).is_file():
                warnings.warn(
                    f"If {weights} holds OpenAI's weights, they need {key}.model={name}-quickgelu.", stacklevel=2
                )
        has_own_weights = ":" in name  # as with hf-hub: and local-dir:
        from_file = weights is not None and Path(weights).is_file()
        model = open_clip.create_model(
            name,
            None if has_own_weights else weights,
            force_image_size=size,
            require_pretrained=not (has_own_weights and from_file),
        ).eval()
        if has_own_weights and from_file:
            open_clip.load_checkpoint(model, weights)
        settings = open_clip.get_model_preprocess_cfg(model)
        if preprocess or (from_file and not has_own_weights):
            published = {tag: _preprocessing(name, tag) for tag in open_clip.list_pretrained_tags_by_model(name)}
            settings = {**settings, **published_preprocessing(published, preprocess, key)}
        if not crop:
            settings = {**settings, "resize_mode": "squash"}
        transform = image_transform_v2(PreprocessCfg(**settings), is_train=False)
        with torch.no_grad():
            blank_batch = transform(Image.new("RGB", (8, 8)))[None]
            width = model.visual(blank_batch).shape[1]
        zero_shot = partial(_zero_shot, model, open_clip.get_tokenizer(name))
        return Encoder(Path(name).name, model.visual, ImageBatcher(transform), width, zero_shot)


def _preprocessing(name: str, tag: str) -> dict[str, Any]:
    """Return the preprocessing settings that were published with the weights `tag` of the model `name`."""
    published = open_clip.get_pretrained_cfg(name, tag)
    return {key: published[key] for key in ("mean", "std", "interpolation", "resize_mode") if key in published}


def _zero_shot(
    model: Any, tokenizer: Any, class_names: list[str], templates: Sequence[str] | None
) -> tuple[Tensor, float]:
    """Return the unit text vector of each class, with shape (classes, width), and the model's logit scale."""
    templates = TEMPLATES if templates is None else templates
    if not isinstance(templates, list | tuple) or not templates or not all(map(_has_placeholder, templates)):
        raise InputError(
            "backbone.templates must be a list of prompts, each with one {} for the class name, "
            f'such as ["a photo of a {{}}."]; got {templates!r}.'
        )
    names = [name.replace("_", " ") for name in class_names]
    vectors = open_clip.build_zero_shot_classifier(model.cpu(), tokenizer, names, list(templates))
    return vectors.T.contiguous(), float(model.logit_scale.detach().exp())


def _has_placeholder(template: Any) -> bool:
    """Return whether `template` is a format string that takes one value and shows it."""
    try:
        return bool(template.format("a") != template.format("b"))
    except (AttributeError, IndexError, KeyError, ValueError):
        return False
