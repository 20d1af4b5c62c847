"""`encoder=`: how examples become features."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from tailmargin.checks import choice, whole
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.precision import PRECISIONS
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import DEFAULT_MODELS, NO_WEIGHTS, EncoderSpec
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.features import Features, column_features, combined_features, matrix_features, pixel_features
from tailmargin.experiment.shared import Shared
from tailmargin.option import Option, flag, key
from tailmargin.tables.combined import Combined
from tailmargin.terminal import working
from tailmargin.training.settings import TrainerSettings

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder


@dataclass(frozen=True, kw_only=True)
class Encoding(Option):
    section = "encoder"

    size: int | None = key(whole, optional=True)

    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        """Return the features of the training and the test examples."""
        raise NotImplementedError

    def describe(self) -> str:
        """Return a few words on the features, for a figure's title."""
        return "raw pixels"


@dataclass(frozen=True, kw_only=True)
class Pixels(Encoding):
    """No pretrained model: an image gives its pixels, a table its encoded columns, and a matrix itself."""

    names = ("pixels",)

    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        if isinstance(data.train.inputs, np.ndarray):
            return matrix_features(data)
        if data.has_plain_columns:
            return column_features(data)
        return pixel_features(data, self, self.size)


@dataclass(frozen=True, kw_only=True)
class Pretrained(Option):
    """The keys of a published model, as an encoder or as a backbone."""

    reads_text: ClassVar[bool] = False

    model: str | None
    size: int | None = key(whole, optional=True)
    crop: bool = flag()

    def spec(self, noun: str) -> EncoderSpec:
        """Return all that decides which network reads "images" or "texts"."""
        raise NotImplementedError

    def load(self, spec: EncoderSpec, shared: Shared) -> "Encoder":
        """Return the network, which is the last job's if that had the same one."""
        with working(f"Loading {spec.model}"):
            return shared.get("encoder", spec, lambda: build_encoder(spec, self.section))

    def describe(self) -> str:
        name = str(self.model or DEFAULT_MODELS["images"]).split("/")[-1]
        return f"{name} at {self.size} px" if self.size else name


@dataclass(frozen=True, kw_only=True)
class WithWeights(Pretrained):
    """A model of the `library` timm or open_clip, whose architecture and weights are named apart."""

    library: ClassVar[str]

    model: str
    weights: str | None
    preprocess: str | None

    def spec(self, noun: str) -> EncoderSpec:
        return EncoderSpec(
            self.library, self.model, size=self.size, weights=self.weights, preprocess=self.preprocess, crop=self.crop
        )

    def describe(self) -> str:
        size = f", {self.size} px" if self.size else ""
        return f"{self.name} {self.model.split('/')[-1]} ({str(self.weights).split('/')[-1]}{size})"


class ClipModel(WithWeights):
    library = "clip"


class TimmModel(WithWeights):
    library = "timm"


@dataclass(frozen=True, kw_only=True)
class HfModel(Pretrained):
    reads_text = True

    prefix: str | None = key(lambda name, value: str(value), optional=True)

    def spec(self, noun: str) -> EncoderSpec:
        idle = "prefix" if noun == "images" else "size"
        if getattr(self, idle) is not None:
            raise InputError(f"{self.section}.{idle} does not apply to {noun}. Leave it out.")
        return EncoderSpec("hf", str(self.model or DEFAULT_MODELS[noun]), noun, self.size, self.prefix, crop=self.crop)


@dataclass(frozen=True, kw_only=True)
class Frozen(Pretrained, Encoding):
    precision: str = key(choice, PRECISIONS)

    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        if getattr(self, "weights", None) == NO_WEIGHTS:
            raise InputError(f"encoder.weights=none would give random features. To train, use backbone={self.name}.")
        train, test = data.raw(self, "Leave the encoder out.", self.reads_text)
        spec = replace(self.spec(train.noun), released=data.released, precision=self.precision)
        encoder = self.load(spec, shared)
        reader = data.encoder_reader(SavedEncoder.frozen(spec, encoder))
        devices = trainer.devices()
        if isinstance(data.train.inputs, Combined):
            return combined_features(data, replace(reader, built=encoder), devices)
        return Features.unscaled(reader, encoder.features(train, devices), encoder.features(test, devices))


@dataclass(frozen=True, kw_only=True)
class FrozenClip(ClipModel, Frozen):
    names = ("clip",)


@dataclass(frozen=True, kw_only=True)
class FrozenTimm(TimmModel, Frozen):
    names = ("timm",)


@dataclass(frozen=True, kw_only=True)
class FrozenHf(HfModel, Frozen):
    names = ("hf",)
