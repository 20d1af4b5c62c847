"""From the description of an encoder to the encoder. Its library is imported only then."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tailmargin.encoders.spec import NO_WEIGHTS, EncoderSpec
from tailmargin.exceptions import InputError
from tailmargin.files import LOCAL_MODEL

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

_HUB_SECONDS = 3  # to wait for a sign of life


def build_encoder(spec: EncoderSpec, key: str, offline: bool = False) -> "Encoder":
    """Return the encoder that `spec` describes, from the download cache alone if `offline`.

    `key` is the config group or the option that named it, for messages.
    """
    if offline:
        with _without_hub():
            return replace(_loaded(spec, key, True), precision=spec.precision)
    if _is_on_hub(spec) and _hub_is_down():
        with suppress(InputError):  # If it is not in the cache, the libraries' own retries are worth their minute.
            encoder = build_encoder(spec, key, offline=True)
            warnings.warn(f"Hugging Face does not answer, so the cached copy of {spec.model} is used.", stacklevel=2)
            return encoder
    return replace(_loaded(spec, key, False), precision=spec.precision)


def _is_on_hub(spec: EncoderSpec) -> bool:
    if spec.own is not None or spec.weights == NO_WEIGHTS or spec.model.startswith(LOCAL_MODEL):
        return False
    return not any(path and Path(path).exists() for path in (spec.model, spec.weights))


def _hub_is_down() -> bool:
    from huggingface_hub import constants, get_session

    if constants.is_offline_mode():
        return False  # nothing will wait for it
    try:
        return get_session().head(constants.ENDPOINT, timeout=_HUB_SECONDS, follow_redirects=False).status_code >= 500
    except Exception:  # The HTTP library, and so its errors, differ between versions.
        return True


@contextmanager
def _without_hub() -> Iterator[None]:
    """Keep every library from the hub for a block. Some ask it even when they are told to use local files only."""
    from huggingface_hub import constants

    before = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = before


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
        return load_resnet32((width, height), spec.own["seed"])
    return load_own(spec.own["network"], (width, height), spec.own["seed"])
