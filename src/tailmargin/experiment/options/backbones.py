"""`backbone=`: the model that is trained, and those that are solved on fixed features."""

from dataclasses import dataclass
from typing import Any

from tailmargin.checks import Array, bias_penalty, number
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.learner import Learner
from tailmargin.experiment.options.encoders import Encoding
from tailmargin.experiment.options.solvers import GradientDescent, Solver
from tailmargin.experiment.shared import Shared
from tailmargin.limits import check_size
from tailmargin.margin.kernels import check_kernel_size
from tailmargin.margin.rank import checked_rank
from tailmargin.option import Option, key
from tailmargin.training.settings import TrainerSettings


@dataclass(frozen=True, kw_only=True)
class Backbone(Option):
    section = "backbone"

    rho: float = key(lambda name, value: bias_penalty(value, name))

    def check(self, encoder: Encoding, solver: Solver) -> None:
        """Refuse the options of other groups that do not go with this one."""

    def rule_counts(self, data: Data) -> Array:
        """Return the class sizes (c,) from which the paper's rules make margins and temperatures."""
        return data.counts

    def trainer_arguments(self, trainer: TrainerSettings) -> dict[str, Any]:
        return trainer.for_descent()

    def learner(
        self, data: Data, encoder: Encoding, solver: Solver, trainer: TrainerSettings, seed: int, shared: Shared
    ) -> Learner:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class OnFeatures(Backbone):
    ridge: float = key(number, least=0)
    weight_decay: float = key(number, least=0)
    rank: str | int = key(checked_rank)

    def check(self, encoder: Encoding, solver: Solver) -> None:
        if self.weight_decay and not (isinstance(solver, GradientDescent) and solver.step == "accelerated"):
            raise InputError(
                "backbone.weight_decay needs solver=gd with solver.step=accelerated. Otherwise, use backbone.ridge."
            )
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
