"""From the description of an encoder to the encoder. Its library is imported only then."""

from dataclasses import replace
from typing import TYPE_CHECKING

from tailmargin.encoders.spec import EncoderSpec

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder


def build_encoder(spec: EncoderSpec, key: str, offline: bool = False) -> "Encoder":
    """Return the encoder that `spec` describes, from the download cache alone if `offline`.

    `key` is the config group or the option that named it, for messages.
    """
    return replace(_loaded(spec, key, offline), precision=spec.precision)


def _loaded(spec: EncoderSpec, key: str, offline: bool) -> "Encoder":
    if spec.library == "hf":
        from tailmargin.encoders.hf import load_hf

        return load_hf(spec, f"{key}.model" if key.isidentifier() else key, offline)
    if spec.library == "timm":
        from tailmargin.encoders.timm import load_timm

        return load_timm(spec.model, spec.weights, spec.size, key, spec.preprocess, spec.crop, spec.seed)
    if spec.library == "clip":
        from tailmargin.encoders.clip import load_clip

        return load_clip(spec.model, spec.weights, spec.size, key, spec.preprocess, spec.crop)
    from tailmargin.encoders.own import load_own, load_resnet32

    assert spec.own is not None
    width, height = spec.own["size"]
    if spec.library == "resnet32":
        return load_resnet32((width, height), spec.seed)
    return load_own(spec.own["network"], (width, height), spec.own.get("seed", spec.seed))
