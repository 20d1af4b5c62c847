"""The pretrained model through which the commands read images and texts."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tailmargin.checks import Array, whole
from tailmargin.data.images import FULL_WHITE, Images
from tailmargin.data.texts import Raw
from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.exceptions import InputError
from tailmargin.terminal import working
from tailmargin.training.settings import TrainerSettings

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder


@dataclass(frozen=True)
class Embedding:
    """It reads the texts of a `column`, or else images.

    The `checksum` of the weights, and the features of one fixed example, tell the model from any other.
    """

    model: str
    column: str | None
    prefix: str | None
    size: int | None
    white: int
    checksum: str
    sample: list[float]

    @classmethod
    def of(cls, inputs: Raw, model: str | None, size: int | None, column: str | None) -> tuple["Embedding", Array]:
        """With the features of `inputs`."""
        model, size = _located(model or DEFAULT_MODELS[inputs.noun]), None if size is None else whole("--size", size)
        encoder, white = _load(model, inputs.noun, size), inputs.white if isinstance(inputs, Images) else FULL_WHITE
        embedding = cls(
            model,
            column,
            getattr(encoder.batch, "prefix", None),
            size,
            white,
            encoder.checksum,
            encoder.sample_features().tolist(),
        )
        return embedding, encoder.features(inputs, TrainerSettings({"devices": "auto"}).devices())

    def load(self, moved_to: str | None) -> "Encoder":
        model = _located(moved_to or self.model)
        encoder = _load(model, "images" if self.column is None else "texts", self.size, self.prefix)
        fix = f"Give --encoder the copy of {self.model} that the model was fitted with, or fit it again."
        if encoder.checksum != self.checksum:
            raise InputError(f"The weights of {model} differ from those that the model was fitted with. {fix}")
        sample = encoder.sample_features()
        if len(sample) != len(self.sample) or np.linalg.norm(sample - self.sample) > 0.01 * np.linalg.norm(sample):
            raise InputError(f"The preprocessing or pooling of {model} has changed since the model was fitted. {fix}")
        return encoder


def _located(model: str) -> str:
    return str(folder.absolute()) if (folder := Path(model).expanduser()).is_dir() else model


def _load(model: str, noun: str, size: int | None, prefix: str | None = None) -> "Encoder":
    with working(f"Loading {model}"):
        from tailmargin.encoders.hf import load_hf

        return load_hf(model, noun, "--encoder", size, prefix)
