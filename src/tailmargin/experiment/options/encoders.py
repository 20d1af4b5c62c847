"""`encoder=`: how examples become features."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from tailmargin.checks import Array, whole
from tailmargin.data.texts import Raw
from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.shared import Shared
from tailmargin.option import Option, key
from tailmargin.terminal import working
from tailmargin.training.settings import TrainerSettings

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

Features = tuple[Array, Array | None]  # of the training and test examples


@dataclass(frozen=True, kw_only=True)
class Encoding(Option):
    section = "encoder"

    size: int | None = key(whole, optional=True)

    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        raise NotImplementedError

    def describe(self) -> str:
        return "raw pixels"


@dataclass(frozen=True, kw_only=True)
class Pixels(Encoding):
    names = ("pixels",)

    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        train, test = data.train.inputs, data.test.inputs if data.test else None
        if not isinstance(train, Raw) and not isinstance(test, Raw):
            return train, test
        train, test = data.images(self, "Add encoder=hf.")
        size = train.natural_size() if self.size is None else (self.size, self.size)
        return train.pixels(size), test.pixels(size)


@dataclass(frozen=True, kw_only=True)
class Pretrained(Option):
    """The keys of a published model, as an encoder or as a backbone."""

    reads_text: ClassVar[bool] = False

    model: str | None
    size: int | None = key(whole, optional=True)

    def identity(self, noun: str) -> tuple[Any, ...]:
        """All that decides which network reads "images" or "texts". Its name comes first."""
        raise NotImplementedError

    def read(self, noun: str) -> "Encoder":
        raise NotImplementedError

    def load(self, inputs: Raw, shared: Shared) -> "Encoder":
        identity = self.identity(inputs.noun)
        with working(f"Loading {identity[0]}"):
            return shared.get("encoder", (self.name, inputs.noun, identity), lambda: self.read(inputs.noun))

    def describe(self) -> str:
        model, *_ = self.identity("images")
        return f"{model.split('/')[-1]}{f' at {self.size} px' if self.size else ''}"


@dataclass(frozen=True, kw_only=True)
class WithWeights(Pretrained):
    """One whose architecture and weights are named apart."""

    model: str
    weights: str | None
    preprocess: str | None

    def identity(self, noun: str) -> tuple[Any, ...]:
        return self.model, self.weights, self.size, self.preprocess

    def describe(self) -> str:
        size = f", {self.size} px" if self.size else ""
        return f"{self.name} {self.model.split('/')[-1]} ({str(self.weights).split('/')[-1]}{size})"


class ClipModel(WithWeights):
    def read(self, noun: str) -> "Encoder":
        from tailmargin.encoders.clip import load_clip

        return load_clip(self.model, self.weights, self.size, self.section, self.preprocess)


class TimmModel(WithWeights):
    def read(self, noun: str) -> "Encoder":
        from tailmargin.encoders.timm import load_timm

        return load_timm(self.model, self.weights, self.size, self.section, self.preprocess)


@dataclass(frozen=True, kw_only=True)
class HfModel(Pretrained):
    reads_text = True

    prefix: str | None = key(lambda name, value: str(value), optional=True)

    def identity(self, noun: str) -> tuple[Any, ...]:
        return str(self.model or DEFAULT_MODELS[noun]), self.size, self.prefix

    def read(self, noun: str) -> "Encoder":
        from tailmargin.encoders.hf import load_hf

        if getattr(self, idle := "prefix" if noun == "images" else "size") is not None:
            raise InputError(f"{self.section}.{idle} does not apply to {noun}. Leave it out.")
        return load_hf(self.identity(noun)[0], noun, f"{self.section}.model", self.size, self.prefix)


@dataclass(frozen=True, kw_only=True)
class Frozen(Pretrained, Encoding):
    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        train, test = data.raw(self, "Leave the encoder out.", self.reads_text)
        encoder, devices = self.load(train, shared), trainer.devices()
        return encoder.features(train, devices), encoder.features(test, devices)


@dataclass(frozen=True, kw_only=True)
class FrozenClip(ClipModel, Frozen):
    names = ("clip",)


@dataclass(frozen=True, kw_only=True)
class FrozenTimm(TimmModel, Frozen):
    names = ("timm",)


@dataclass(frozen=True, kw_only=True)
class FrozenHf(HfModel, Frozen):
    names = ("hf",)
