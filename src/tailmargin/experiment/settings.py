"""All that decides a run's results."""

from dataclasses import dataclass
from typing import Any

from tailmargin.checks import Array
from tailmargin.encoders.saved import gives_sample
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.learner import Learner
from tailmargin.experiment.options import networks, own_data  # noqa: F401 (importing makes them options)
from tailmargin.experiment.options.backbones import Backbone, Linear, OnFeatures
from tailmargin.experiment.options.datasets import Source
from tailmargin.experiment.options.encoders import Encoding, Pretrained
from tailmargin.experiment.options.losses import Loss
from tailmargin.experiment.options.mixture import Simulated
from tailmargin.experiment.options.solvers import Solver
from tailmargin.experiment.shared import Shared
from tailmargin.training.settings import TrainerSettings


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `theory` is "auto", or the paper's model: "paper" for a known mixture, and "class_means" for any kernel.

    `keep_by` is the metric whose prediction chooses the step to keep, or None to keep the last.
    """

    dataset: Source
    encoder: Encoding
    backbone: Backbone
    loss: Loss
    solver: Solver
    trainer: TrainerSettings
    theory: str
    keep_by: str | None
    seed: int

    def __post_init__(self) -> None:
        self.backbone.check(self.encoder, self.solver)
        if self.theory == "paper" and not isinstance(self.dataset, Simulated):
            raise InputError("theory=paper needs dataset=gmm. On real data, the paper's model is theory=class_means.")
        if self.weight_decay and getattr(self.loss, "tuning", None) in ("optimal", "auto"):
            raise InputError(
                "This loss.tuning tunes the margin solution, which backbone.weight_decay leaves. "
                "Set loss.tuning=theory or standard, or use backbone.ridge."
            )
        if not self.loss.has_limit and not self.solver.descends:
            raise InputError(f"{self.loss} has no margin form, so {self.solver} cannot train it. Use solver=gd.")
        if self.dataset.has_pool and not isinstance(self.backbone, OnFeatures):
            raise InputError(
                f"dataset.unlabelled=rest needs fixed features, and {self.backbone} is a network. "
                "Use backbone=rbf or linear, with a frozen encoder."
            )
        if self.dataset.has_pool and self.theory != "auto":
            raise InputError("dataset.unlabelled=rest is judged by held-out scores. Use theory=auto.")

    @property
    def weight_decay(self) -> float:
        """That of a linear or RBF model. A network's belongs to its optimizer."""
        return self.backbone.weight_decay if isinstance(self.backbone, OnFeatures) else 0.0

    @property
    def follows_offsets(self) -> bool:
        """Whether training uses the offsets, to predict its curve or choose its step, and so serves no other tau."""
        return self.keep_by is not None or (self.solver.predicts_curve and isinstance(self.backbone, OnFeatures))

    def encoder_differs(self, recorded: dict[str, Any], shared: Shared) -> bool:
        """Return whether the pretrained encoder that these settings name is no longer the `recorded` one.

        One that cannot be loaded counts as unchanged. Whatever needs it will say why.
        """
        option = next((each for each in (self.encoder, self.backbone) if isinstance(each, Pretrained)), None)
        if option is None:
            return False
        noun = "texts" if getattr(self.dataset, "text", None) else "images"
        try:
            encoder = option.load(option.spec(noun), shared)
        except InputError:
            return False
        return encoder.checksum != recorded["checksum"] or not gives_sample(encoder, recorded["sample"])

    def data(self, shared: Shared, indices: Array | None = None) -> Data:
        return self.dataset.load(shared, self.loss.undersamples, isinstance(self.backbone, Linear), indices)

    def learner(self, data: Data, shared: Shared) -> Learner:
        return self.backbone.learner(data, self.encoder, self.solver, self.trainer, self.seed, shared)
