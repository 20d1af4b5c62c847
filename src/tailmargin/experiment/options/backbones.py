"""`backbone=`: the model that is trained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

from tailmargin.checks import bias_penalty, choice, number, whole
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.errors import GOALS
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.learner import Learner
from tailmargin.experiment.options.encoders import ClipModel, Encoding, HfModel, Pixels, Pretrained, TimmModel
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.shared import Shared
from tailmargin.margin.kernels import check_kernel_size
from tailmargin.margin.rank import check_size, checked_rank
from tailmargin.option import Option, flag, key
from tailmargin.training.settings import TrainerSettings

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

_OTHER_DATA = "Choose such a dataset, or backbone=rbf."


@dataclass(frozen=True, kw_only=True)
class Backbone(Option):
    section = "backbone"

    rho: float = key(lambda name, value: bias_penalty(value, name))

    def check(self, encoder: Encoding, solver: Solver) -> None:
        """Refuse the options of other groups that do not go with this one."""

    def trainer_arguments(self, trainer: TrainerSettings) -> dict[str, Any]:
        return trainer.for_descent()

    def learner(
        self, data: Data, encoder: Encoding, solver: Solver, trainer: TrainerSettings, seed: int, shared: Shared
    ) -> Learner:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class OnFeatures(Backbone):
    ridge: float = key(number, least=0)
    rank: str | int = key(checked_rank)

    def check(self, encoder: Encoding, solver: Solver) -> None:
        if solver.needs_matrix and self.rank not in ("auto", "full"):
            raise InputError(
                f"backbone.rank={self.rank} needs solver=exact, since {solver} works on the kernel matrix."
            )

    def kernel(self) -> tuple[bool, float | None]:
        """Return whether it is RBF, and the width if one was given."""
        return False, None

    def learner(
        self, data: Data, encoder: Encoding, solver: Solver, trainer: TrainerSettings, seed: int, shared: Shared
    ) -> KernelLearner:
        rbf, width = self.kernel()
        rows = len(data.train.labels)
        # Sizes are checked before the encoding, which may be long.
        check_size(rows, len(data.counts))
        descends_on_features = solver.descends and not rbf and not self.ridge
        if solver.needs_matrix and not descends_on_features:
            shared.get("size", rows, lambda: check_kernel_size(rows))
        return KernelLearner(
            data=data,
            load_features=lambda: shared.get("features", encoder, lambda: encoder.features(data, trainer, shared)),
            rbf=rbf,
            width=width,
            rho=self.rho,
            ridge=self.ridge,
            rank=self.rank,
            solver=solver,
            trainer=trainer,
            shared=shared,
        )


class Linear(OnFeatures):
    names = ("linear",)


@dataclass(frozen=True, kw_only=True)
class Rbf(OnFeatures):
    names = ("rbf",)

    width: float | None = key(number, above=0, optional=True)

    def kernel(self) -> tuple[bool, float | None]:
        return True, self.width


@dataclass(frozen=True, kw_only=True)
class FineTuned(Backbone):
    epochs: ClassVar[int] = 20

    size: int | None = key(whole, optional=True)
    optimizer: str = key(choice, ("sgd", "adamw"))
    lr: float = key(number, least=0)
    momentum: float = key(number, least=0)
    weight_decay: float = key(number, least=0)
    batch_size: int = key(whole)
    head_only: bool = flag()
    augment: bool = flag()
    workers: int = key(whole, 0)
    head: str = key(choice, ("default", "class_means", "exact"))
    head_lr: float | None = key(number, least=0, optional=True)
    cosine_scale: float | None = key(number, above=0, optional=True)
    ridge: float = key(number, least=0)
    refit: str | None = key(choice, GOALS, optional=True)
    adapter: str = key(choice, ("none", "lora"))
    adapter_rank: int = key(whole)
    templates: Sequence[str] | None = None

    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        """Return the network before training, and the description that it was built from."""
        raise NotImplementedError

    def check(self, encoder: Encoding, solver: Solver) -> None:
        if not solver.descends:
            message = f"{self} is fine-tuned, so it needs solver=gd."
            if isinstance(self, Pretrained):
                message += f" For an exact solve on its features use backbone=rbf encoder={self.name}."
            raise InputError(message)
        if not isinstance(encoder, Pixels):
            raise InputError(f"{self} reads the examples itself. Leave out {encoder}.")
        if self.head_only and self.adapter != "none":
            raise InputError("backbone.head_only trains no adapters. Set backbone.adapter=none, or leave it out.")
        if self.head == "exact" and self.cosine_scale:
            raise InputError("backbone.head=exact is a linear head. Set backbone.cosine_scale=null.")
        if self.ridge and self.head != "exact":
            raise InputError("On a network, backbone.ridge is for backbone.head=exact. Set that, or leave it out.")

    def idle_keys(self) -> dict[str, str]:
        idle = {}
        if self.adapter == "none":
            idle["adapter_rank"] = "backbone.adapter=none. Set backbone.adapter=lora"
        if self.optimizer != "sgd":
            idle["momentum"] = f"backbone.optimizer={self.optimizer}. Set backbone.optimizer=sgd"
        return idle

    def trainer_arguments(self, trainer: TrainerSettings) -> dict[str, Any]:
        return trainer.for_network(self.epochs)

    def learner(
        self, data: Data, encoder: Encoding, solver: Solver, trainer: TrainerSettings, seed: int, shared: Shared
    ) -> Learner:
        from tailmargin.experiment.networks import NetworkLearner
        from tailmargin.training.finetune import Recipe
        from tailmargin.training.network import Design

        arguments = self.trainer_arguments(trainer)
        of_recipe = {each.name: getattr(self, each.name) for each in fields(Recipe) if each.name != "seed"}
        lora = self.adapter_rank if self.adapter == "lora" else None
        data = data.for_one_network(self)
        spec, body = self.body(data, seed, shared)
        return NetworkLearner(
            data=data,
            spec=spec,
            encoder=body,
            design=Design(self.rho, self.cosine_scale, self.head, self.head_only, lora, self.templates, seed),
            recipe=Recipe(seed=seed, **of_recipe),
            ridge=self.ridge,
            refit=self.refit,
            trainer=trainer,
            arguments=arguments,
        )


@dataclass(frozen=True, kw_only=True)
class FineTunedPretrained(Pretrained, FineTuned):
    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        train, _ = data.raw(self, _OTHER_DATA, self.reads_text)
        spec = self.spec(train.noun)
        return spec, self.load(spec, shared)


@dataclass(frozen=True, kw_only=True)
class Clip(ClipModel, FineTunedPretrained):
    names = ("clip",)
    epochs = 1000


@dataclass(frozen=True, kw_only=True)
class Timm(TimmModel, FineTunedPretrained):
    names = ("timm",)


@dataclass(frozen=True, kw_only=True)
class Hf(HfModel, FineTunedPretrained):
    names = ("hf",)


@dataclass(frozen=True, kw_only=True)
class OwnNetwork(FineTuned):
    marker = "network"

    network: Mapping[str, Any]

    def body(self, data: Data, seed: int, shared: Shared) -> tuple[EncoderSpec, "Encoder"]:
        images, _ = data.images(self, _OTHER_DATA)
        size = (self.size, self.size) if self.size else images.natural_size("backbone")
        spec = EncoderSpec.of_own(self.network, size, seed)
        return spec, build_encoder(spec, self.section)
