"""`encoder=`: how examples become features."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from tailmargin.checks import Array, whole
from tailmargin.data.images import Images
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
        if not isinstance(train, Images) and not isinstance(test, Images):
            return train, test
        train, test = data.images(self, "")
        size = train.natural_size() if self.size is None else (self.size, self.size)
        return train.pixels(size), test.pixels(size)


@dataclass(frozen=True, kw_only=True)
class Pretrained(Option):
    """The keys of a published model, as an encoder or as a backbone."""

    model: str
    weights: str | None
    preprocess: str | None
    size: int | None = key(whole, optional=True)

    def read(self) -> "Encoder":
        raise NotImplementedError

    def load(self, shared: Shared) -> "Encoder":
        with working(f"Loading {self.model}"):
            return shared.get("encoder", (self.name, self.model, self.weights, self.size, self.preprocess), self.read)

    def describe(self) -> str:
        size = f", {self.size} px" if self.size else ""
        return f"{self.name} {self.model.split('/')[-1]} ({str(self.weights).split('/')[-1]}{size})"


class ClipModel(Pretrained):
    def read(self) -> "Encoder":
        from tailmargin.encoders.clip import load_clip

        return load_clip(self.model, self.weights, self.size, self.section, self.preprocess)


class TimmModel(Pretrained):
    def read(self) -> "Encoder":
        from tailmargin.encoders.timm import load_timm

        return load_timm(self.model, self.weights, self.size, self.section, self.preprocess)


@dataclass(frozen=True, kw_only=True)
class Frozen(Pretrained, Encoding):
    def features(self, data: Data, trainer: TrainerSettings, shared: Shared) -> Features:
        train, test = data.images(self, "Leave the encoder out.")
        encoder, device = self.load(shared), trainer.device()
        return encoder.features(train, device), encoder.features(test, device)


class FrozenClip(ClipModel, Frozen):
    names = ("clip",)


class FrozenTimm(TimmModel, Frozen):
    names = ("timm",)
