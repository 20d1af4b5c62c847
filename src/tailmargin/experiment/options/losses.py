"""`loss=`: an adjustment, which every solver trains and the theory predicts, or any torch loss, which needs descent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import Array, choice, number
from tailmargin.errors import GOALS, metric_of
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.learner import Learner, Method
from tailmargin.experiment.options.backbones import Backbone, Linear
from tailmargin.option import Option, build_target, flag, key, user_function
from tailmargin.theory.rules import METHODS, WITH_OFFSETS, counts_rule, standard_rule
from tailmargin.theory.tuning import tune

if TYPE_CHECKING:
    from tailmargin.training.losses import ImbalanceLoss


@dataclass(frozen=True, kw_only=True)
class Loss(Option):
    section = "loss"
    has_limit: ClassVar[bool] = True  # whether descent tends to the margin solution of `adjustment`
    undersamples: ClassVar[bool] = False

    def adjustment(self, data: Data, backbone: Backbone) -> Adjustment:
        return Adjustment(np.ones(len(data.counts)))

    def module(self, counts: Array, adjustment: Adjustment, **sizes: int) -> "ImbalanceLoss":
        """Return the loss. A network's `sizes` are offered to a user's own."""
        from tailmargin.training.losses import AdjustedLoss

        return AdjustedLoss(adjustment)

    def method(self, data: Data, adjustment: Adjustment) -> Method:
        return Method(adjustment, partial(self.module, data.counts, adjustment), self.has_limit)

    def choose(self, learner: Learner, backbone: Backbone, seed: int, theory: str) -> tuple[Learner, Method]:
        """Return the learner, whose settings tuning may have changed, and the method to train it with."""
        return learner, self.method(learner.data, self.adjustment(learner.data, backbone))

    def in_training(self) -> object:
        """Return what training depends on, besides the margins and temperatures."""
        return self


@dataclass(frozen=True, kw_only=True)
class Adjusted(Loss):
    """The paper's methods, whose rules are in `theory.rules`."""

    names = METHODS

    gamma: float = key(number)
    tau: float = key(number)
    tuning: str = key(choice, ("theory", "standard", "optimal", "auto"))
    choose_method: bool = flag()
    objective: str = key(choice, GOALS)

    def adjustment(self, data: Data, backbone: Backbone, theory: str = "auto") -> Adjustment:
        if data.mixture is not None and isinstance(backbone, Linear):
            objective = metric_of(self.objective)  # a known model has no doubtful gains
            strengths = {"gamma": self.gamma, "tau": self.tau, "ridge": backbone.ridge}
            by = "full" if theory == "auto" else "paper"
            return tune(data.mixture, self.name, backbone.rho, self.tuning, objective=objective, theory=by, **strengths)
        if self.tuning == "optimal":
            raise InputError(
                "loss.tuning=optimal needs dataset=gmm and backbone=linear, where the theory knows the data. "
                "Use loss.tuning=auto otherwise."
            )
        rule = standard_rule if self.tuning == "standard" else counts_rule
        return rule(backbone.rule_counts(data), self.name, self.gamma, self.tau)

    def choose(self, learner: Learner, backbone: Backbone, seed: int, theory: str) -> tuple[Learner, Method]:
        if self.tuning == "auto":
            tuned = learner.tuned("auto" if self.choose_method else self.name, self.objective, seed)
            method = self.method(tuned.learner.data, tuned.adjustment)
            return tuned.learner, replace(method, estimate=tuned.estimate, auto=tuned.settings)
        method = self.method(learner.data, self.adjustment(learner.data, backbone, theory))
        rules = ("theory", "standard") if self.name == "la" and self.tuning != "optimal" else ()
        units = {rule: replace(self, tuning=rule, tau=1.0).adjustment(learner.data, backbone).offsets for rule in rules}
        return learner, replace(method, tau_units=units)

    def idle_keys(self) -> dict[str, str]:
        if self.tuning == "auto":
            return dict.fromkeys(("gamma", "tau"), "loss.tuning=auto, which chooses it. Set another loss.tuning")
        idle = {"choose_method": f"loss.tuning={self.tuning}. Set loss.tuning=auto"}
        if self.tuning != "optimal":
            idle["objective"] = idle["choose_method"]
        if self.name in ("ce", "la"):
            idle["gamma"] = f"{self}. Set loss=ma, cdt or ma_la"
        if self.name not in WITH_OFFSETS:
            idle["tau"] = f"{self}. Set loss=la or ma_la"
        return idle

    def in_training(self) -> object:
        return replace(self, tau=1.0, tuning="theory")


class Undersample(Loss):
    names = ("undersample",)
    undersamples = True


@dataclass(frozen=True, kw_only=True)
class VectorScaling(Loss):
    names = ("vs",)

    gamma: float = key(number)
    tau: float = key(number)

    def adjustment(self, data: Data, backbone: Backbone) -> Adjustment:
        return Adjustment(temperatures=(data.counts / data.counts.max()) ** -self.gamma)

    def module(self, counts: Array, adjustment: Adjustment, **sizes: int) -> "ImbalanceLoss":
        from tailmargin.training.losses import VSLoss

        return VSLoss(counts, self.gamma, self.tau)


@dataclass(frozen=True, kw_only=True)
class Rule(Loss):
    """A user's function from class sizes to an adjustment."""

    marker = "rule"

    rule: str
    arguments: Mapping[str, Any]

    def adjustment(self, data: Data, backbone: Backbone) -> Adjustment:
        adjustment = user_function("loss.rule", self.rule)(data.counts, **self.arguments)
        if not isinstance(adjustment, Adjustment):
            raise InputError(
                f"loss.rule={self.rule} must return a tailmargin.Adjustment, not {type(adjustment).__name__}."
            )
        return for_classes(adjustment, len(data.counts))

    def in_training(self) -> object:
        return self.rule


@dataclass(frozen=True, kw_only=True)
class TorchLoss(Loss):
    """A user's loss, or one of our baselines."""

    marker = "_target_"
    has_limit = False

    arguments: Mapping[str, Any]

    def module(self, counts: Array, adjustment: Adjustment, **sizes: int) -> "ImbalanceLoss":
        from tailmargin.training.user_loss import as_imbalance_loss

        try:
            return as_imbalance_loss(build_target("loss", self.arguments, counts=counts.copy(), **sizes))
        except InputError as error:
            raise InputError(f"loss.{error}" if str(error).split()[0] in self.arguments else str(error)) from None
