"""`backbone=`: a network, which is trained from scratch or fine-tuned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from tailmargin.checks import Array, choice, number, whole
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.errors import GOALS
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.learner import Learner
from tailmargin.experiment.options.backbones import Backbone
from tailmargin.experiment.options.encoders import ClipModel, Encoding, HfModel, Pixels, Pretrained, TimmModel
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.shared import Shared
from tailmargin.option import flag, key, parameters_of, part
from tailmargin.training.recipe import Part, Recipe
from tailmargin.training.settings import TrainerSettings

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder
    from tailmargin.training.network import Design

_OTHER_DATA = "Choose such a dataset, or backbone=rbf."


def _shares(name: str, values: Any) -> tuple[float, ...]:
    is_list = isinstance(values, list) and bool(values)
    if not is_list or not all(isinstance(each, int | float) and 0 < each <= 1 for each in values):
        raise InputError(f"{name} are shares of the training, such as [0.8,0.9]; got {values}.")
    return tuple(values)


@dataclass(frozen=True, kw_only=True)
class TrainedNetwork(Backbone):
    """The keys of `conf/backbone/base/network.yaml`."""

    epochs: ClassVar[int] = 20

    size: int | None = key(whole, optional=True)
    start: str | None
    batch_norm: str = key(choice, ("auto", "train", "frozen"))
    dropout: str | bool = key(choice, ("auto", True, False))
    adapter: str = key(choice, ("none", "lora"))
    adapter_rank: int = key(whole)
    head_only: bool = flag()

    head: str = key(choice, ("default", "random", "class_means", "exact"))
    cosine_scale: float | None = key(number, above=0, optional=True)
    ridge: float = key(number, least=0)
    lws: bool = flag()
    tau_norm: float | None = key(number, least=0, optional=True)
    refit: str | None = key(choice, GOALS, optional=True)
    templates: Sequence[str] | None = None

    optimizer: Part = key(part, ("sgd", "adamw"))
    lr: float = key(number, least=0)
    head_lr: float | None = key(number, least=0, optional=True)
    momentum: float = key(number, least=0)
    weight_decay: float = key(number, least=0)
    decay_bias: bool = flag()
    sam: float = key(number, least=0)
    scheduler: Part = key(part, ("cosine", "step", "constant"))
    warmup_epochs: float = key(number, least=0)
    milestones: tuple[float, ...] = key(_shares)
    step_factor: float = key(number, least=0)

    sampler: Part = key(part, ("random", "balanced", "sqrt"))
    batch_size: int = key(whole)
    augment: Part = key(part, (False, True, "resized_crop", "rand"))
    mixup: float = key(number, least=0)
    workers: int | None = key(whole, 0, optional=True)
    compile: str | bool = key(choice, ("auto", True, False))

    drw: float | None = key(number, least=0, below=1, optional=True)
    drw_beta: float = key(number, least=0, below=1)
    normalise_weights: bool = flag()
    relative_counts: bool = flag()

    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        """Return the network before training, and the description that it was built from."""
        raise NotImplementedError

    def check(self, encoder: Encoding, solver: Solver) -> None:
        if not solver.descends:
            message = f"{self} is a network, so it needs solver=gd."
            if isinstance(self, Pretrained):
                message += f" For an exact solve on its features use backbone=rbf encoder={self.name}."
            raise InputError(message)
        if not isinstance(encoder, Pixels):
            raise InputError(f"{self} reads the examples itself. Leave out {encoder}.")
        if self.start == "":
            raise InputError("This recipe goes on from a finished run. Give its folder as backbone.start.")
        if self.head_only and self.adapter != "none":
            raise InputError("backbone.head_only trains no adapters. Set backbone.adapter=none, or leave it out.")
        if self.head == "exact" and self.cosine_scale:
            raise InputError("backbone.head=exact is a linear head. Set backbone.cosine_scale=null.")
        if self.ridge and self.head != "exact":
            raise InputError("On a network, backbone.ridge is for backbone.head=exact. Set that, or leave it out.")
        if self.lws and self.head == "default" and self.start is None and not isinstance(self, ClipModel):
            raise InputError("backbone.lws scales a head that is already trained. Set backbone.start to a run.")
        spares = "backbone.refit" if self.refit else "solver.keep=predicted" if solver.keeps_best else None
        if spares and self.start is not None:
            raise InputError(
                f"{spares} needs unseen examples, and the network of backbone.start has seen all. Leave one out."
            )
        if spares and self.tau_norm is not None:
            raise InputError(f"{spares} judges a head that backbone.tau_norm would then change. Leave one out.")

    def idle_keys(self) -> dict[str, str]:
        idle = {}
        if self.adapter == "none":
            idle["adapter_rank"] = "backbone.adapter=none. Set backbone.adapter=lora"
        own = self.optimizer if isinstance(self.optimizer, Mapping) else {}
        if self.optimizer == "adamw" or (own and "momentum" not in parameters_of("backbone.optimizer", own)):
            idle["momentum"] = "an optimizer that has none. Set backbone.optimizer=sgd"
        for name in ("lr", "momentum", "weight_decay"):
            if name in own:
                idle[name] = f"backbone.optimizer.{name} set. Remove that"
        if self.scheduler != "step":
            idle |= dict.fromkeys(("milestones", "step_factor"), "this scheduler. Set backbone.scheduler=step")
        if self.drw is None:
            idle["drw_beta"] = "backbone.drw=null. Set backbone.drw=0.8"
        return idle

    def rule_counts(self, data: Data) -> Array:
        return data.counts / data.counts.max() if self.relative_counts else data.counts

    def trainer_arguments(self, trainer: TrainerSettings) -> dict[str, Any]:
        return trainer.for_network(self.epochs)

    def learner(
        self, data: Data, encoder: Encoding, solver: Solver, trainer: TrainerSettings, seed: int, shared: Shared
    ) -> Learner:
        from tailmargin.experiment.earlier import EarlierRun
        from tailmargin.experiment.networks import NetworkLearner

        arguments = self.trainer_arguments(trainer)
        of_recipe = {each.name: getattr(self, each.name) for each in fields(Recipe) if each.name != "seed"}
        data = data.for_one_network(self)
        spec, untrained = self.body(data, seed, shared)
        if spec.noun != "images" and (self.mixup or isinstance(self.augment, str)):
            name = "mixup" if self.mixup else "augment"
            raise InputError(f"backbone.{name}={getattr(self, name)} is for images, and these are texts. Leave it out.")
        earlier = None if self.start is None else EarlierRun.at(Path(self.start), untrained, data, seed)
        return NetworkLearner(
            data=data,
            spec=spec,
            untrained=untrained,
            earlier=earlier,
            design=self._design(untrained, None if earlier is None else earlier.encoder.adapter_rank, seed),
            recipe=Recipe(seed=seed, **of_recipe),
            ridge=self.ridge,
            refit=self.refit,
            tau_norm=self.tau_norm,
            trainer=trainer,
            arguments=arguments,
        )

    def _design(self, untrained: "Encoder", earlier_rank: int | None, seed: int) -> "Design":
        from tailmargin.training.network import Design

        lora = self.adapter_rank if self.adapter == "lora" else None
        if lora and earlier_rank and lora != earlier_rank:
            raise InputError(f"backbone.start has adapters of rank {earlier_rank}. Set backbone.adapter_rank to that.")
        from_scratch = untrained.origin == "random" and not self.head_only
        return Design(
            rho=self.rho,
            cosine=self.cosine_scale,
            head=self.head,
            head_only=self.head_only,
            lora=lora,
            templates=self.templates,
            seed=seed,
            lws=self.lws,
            batch_norm=self.batch_norm,
            dropout=from_scratch if self.dropout == "auto" else bool(self.dropout),
        )


@dataclass(frozen=True, kw_only=True)
class PublishedNetwork(Pretrained, TrainedNetwork):
    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        train, _ = data.raw(self, _OTHER_DATA, self.reads_text)
        spec = self.spec(train.noun).with_seed(seed)
        return spec, self.load(spec, shared)


@dataclass(frozen=True, kw_only=True)
class Clip(ClipModel, PublishedNetwork):
    names = ("clip",)
    epochs = 1000


@dataclass(frozen=True, kw_only=True)
class Timm(TimmModel, PublishedNetwork):
    names = ("timm",)


@dataclass(frozen=True, kw_only=True)
class Hf(HfModel, PublishedNetwork):
    names = ("hf",)


@dataclass(frozen=True, kw_only=True)
class OnPixels(TrainedNetwork):
    def spec(self, size: tuple[int, int], seed: int) -> EncoderSpec:
        """Return the description of the network, for images of this width and height."""
        raise NotImplementedError

    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        images, _ = data.images(self, _OTHER_DATA)
        spec = self.spec((self.size, self.size) if self.size else images.natural_size("backbone"), seed)
        return spec, build_encoder(spec, self.section)


class Resnet32(OnPixels):
    names = ("resnet32",)
    epochs = 200

    def spec(self, size: tuple[int, int], seed: int) -> EncoderSpec:
        return EncoderSpec("resnet32", "resnet32", own={"size": size, "seed": seed})


@dataclass(frozen=True, kw_only=True)
class OwnNetwork(OnPixels):
    marker = "network"

    network: Mapping[str, Any]

    def spec(self, size: tuple[int, int], seed: int) -> EncoderSpec:
        return EncoderSpec.of_own(self.network, size, seed)
