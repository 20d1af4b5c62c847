"""Image and text models from Hugging Face, through transformers."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch

from tailmargin.encoders import hub
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.hf_images import image_model
from tailmargin.encoders.sentences import text_model
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.exceptions import InputError


def load_hf(spec: EncoderSpec, key: str, offline: bool = False) -> Encoder:
    """Return the encoder that `spec` describes. `key` is the setting that named it, for messages.

    If the hub refuses a model that the download cache holds, that copy is used, with a warning.
    """
    model = hub.HubModel(spec.model, spec.revision, offline)
    try:
        return _load(model, spec, key)
    except hub.HubRefusal as refusal:
        if offline or not model.cached_commit():
            raise
        try:
            encoder = _load(replace(model, offline=True), spec, key)
        except InputError:
            raise refusal from None
    warnings.warn(f"Hugging Face did not give {spec.model}, so the copy in the download cache is used.", stacklevel=2)
    return encoder


def _load(model: hub.HubModel, spec: EncoderSpec, key: str) -> Encoder:
    with hub.explained(model.name, key):
        if not spec.released:
            hub.refuse_own_code(model)
        body, batch = image_model(model, spec) if spec.noun == "images" else text_model(model, spec)
        try:
            with torch.no_grad():
                _, width = body.eval()(batch.sample()).shape
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            if spec.size is not None:
                fix = "Set another size, or leave it out."
                raise InputError(f"{model.name} cannot read images of {spec.size} pixels. {fix}") from None
            reason = f"does not give one vector for each of the {spec.noun} ({hub.brief(error)})"
            raise hub.Unsupported(getattr(body.model, "config", None), reason) from None
    return Encoder(Path(model.name).name, body, batch, width, revision=model.cached_commit())
