"""Image models from timm."""

from pathlib import Path
from typing import Any

import timm
import torch

from tailmargin.encoders.batchers import ImageBatcher
from tailmargin.encoders.encoder import Encoder, loading
from tailmargin.encoders.preprocessing import published_preprocessing
from tailmargin.encoders.seeds import seeded
from tailmargin.encoders.spec import NO_WEIGHTS


def load_timm(
    name: str,
    weights: str | None,
    size: int | None,
    key: str,
    preprocess: str | None = None,
    crop: bool = True,
    seed: int = 0,
) -> Encoder:
    """Return the timm model `name` without its head, with `weights` from a pretrained tag or a file, or none.

    `key` is the config group, for messages. `preprocess` is the pretrained tag whose preprocessing to use. `crop` and
    `seed` are as in `EncoderSpec`.
    """
    is_random = weights == NO_WEIGHTS
    with loading(key, name, weights), seeded(seed):
        source: dict[str, Any] = {}
        if weights and Path(weights).is_file():
            source = {"pretrained_cfg_overlay": {"file": weights, "custom_load": weights.endswith(".npz")}}
        elif weights and weights not in ("default", NO_WEIGHTS):
            source = {"pretrained_cfg": weights}
        model: Any = timm.create_model(name, pretrained=not is_random, num_classes=0, **source)
        from_file = "pretrained_cfg_overlay" in source
        if from_file:
            # Without the head, timm accepts a file that lacks any layers. Those left random differ between two loads.
            second_load = timm.create_model(name, pretrained=True, num_classes=0, **source).state_dict()
            for layer, tensor in model.state_dict().items():
                if not torch.allclose(tensor, second_load[layer], equal_nan=True):
                    raise ValueError(f"the file has no {layer}")
        settings = timm.data.resolve_model_data_config(model)
        architecture, has_tag, _ = name.partition(".")
        if preprocess or (from_file and not has_tag):
            tags = [model.pretrained_cfg.get("tag")]  # the default tag comes first
            tags += [full_name.partition(".")[2] for full_name in timm.list_pretrained(f"{name}.*")]
            published = {tag: _preprocessing(f"{architecture}.{tag}") for tag in tags if tag}
            settings |= published_preprocessing(published, preprocess, key)
        if not crop:
            settings |= {"crop_mode": "squash", "crop_pct": 1.0}
        if size is not None:
            settings["input_size"] = (3, size, size)
            set_input_size = getattr(model, "set_input_size", None)
            if set_input_size is not None:
                set_input_size(img_size=(size, size))
        width = getattr(model, "head_hidden_size", None) or model.num_features
        batcher = ImageBatcher(timm.data.create_transform(**settings))
        return Encoder(name, model, batcher, width, origin="random" if is_random else "published")


def _preprocessing(name: str) -> dict[str, Any]:
    """Return the preprocessing settings that were published for `name`, which has the form `architecture.tag`."""
    published = timm.get_pretrained_cfg(name)
    return timm.data.resolve_data_config(pretrained_cfg=published.to_dict() if published else {})
