"""A network's optimiser and its schedule."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from tailmargin.exceptions import InputError
from tailmargin.option import build_target, parameters_of
from tailmargin.training.network import Network
from tailmargin.training.recipe import Recipe

_OPTIMIZERS = {"sgd": torch.optim.SGD, "adamw": torch.optim.AdamW}


def optimizer_for(network: Network, loss: nn.Module, recipe: Recipe, fused: bool) -> Optimizer:
    """Return the optimiser of all that trains in the `network` and the `loss`. A built-in one may be `fused`."""
    if not isinstance(recipe.optimizer, Mapping):
        settings: dict[str, Any] = {"weight_decay": recipe.weight_decay, "fused": fused or None}
        if recipe.optimizer == "sgd":
            settings["momentum"] = recipe.momentum
        groups = _groups(network, loss, recipe, recipe.lr)
        return _OPTIMIZERS[str(recipe.optimizer)](groups, recipe.lr, **settings)

    key = "backbone.optimizer"
    if recipe.weight_decay and "weight_decay" not in parameters_of(key, recipe.optimizer):
        raise InputError(f"{key}._target_ takes no weight_decay. Set backbone.weight_decay=0.")
    lr = recipe.optimizer.get("lr", recipe.lr)
    offered = {"lr": lr, "momentum": recipe.momentum, "weight_decay": recipe.weight_decay}
    try:
        optimizer = build_target(key, recipe.optimizer, _groups(network, loss, recipe, lr), **offered)
    except InputError:
        raise
    except ValueError as error:  # which is how torch's optimisers refuse their arguments
        raise InputError(
            f"{key}._target_ cannot train this network: {error}. Change its keys, or choose another."
        ) from None
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"{key}._target_ must build a torch Optimizer, not {type(optimizer).__name__}.")
    return optimizer


def lay_out_like_parameters(optimizer: Optimizer) -> None:
    """Give a resumed state the parameters' order in memory. It varies by device, and a fused step assumes one."""
    fused = [parameter for group in optimizer.param_groups if group.get("fused") for parameter in group["params"]]
    for parameter in fused:
        state = optimizer.state.get(parameter, {})
        for name, value in state.items():
            if isinstance(value, torch.Tensor) and value.ndim == 4:
                state[name] = torch.empty_like(parameter, dtype=value.dtype).copy_(value)


def _groups(network: Network, loss: nn.Module, recipe: Recipe, lr: float) -> list[dict[str, Any]]:
    """Return the groups of parameters. The bias has its own, and so does the head if there is a `head_lr`."""
    head = [] if recipe.head_lr is None else [network.weights if network.scales is None else network.scales]
    apart = set(map(id, [*head, network.bias]))
    others = [p for p in (*network.parameters(), *loss.parameters()) if p.requires_grad and id(p) not in apart]
    groups: list[dict[str, Any]] = [{"params": others, "lr": lr}]
    if head:
        groups.append({"params": head, "lr": recipe.head_lr})
    if network.bias.requires_grad:
        decay = {} if recipe.decay_bias else {"weight_decay": 0.0}
        groups.append({"params": [network.bias], "lr": groups[-1]["lr"] / recipe.rho, **decay})
    return groups


def scheduler_for(optimizer: Optimizer, recipe: Recipe, steps: int, steps_per_epoch: int) -> LRScheduler:
    """Return the scheduler of a training of so many `steps`. It is stepped after each of them."""
    warmup_steps = max(1.0, recipe.warmup_epochs * steps_per_epoch)

    def warmth(step: int) -> float:
        return min(1.0, (step + 1) / warmup_steps)

    if not isinstance(recipe.scheduler, Mapping):
        return LambdaLR(optimizer, lambda step: warmth(step) * _decay(recipe, step / steps))

    key = "backbone.scheduler"
    asked = _rates(optimizer)
    own = build_target(key, recipe.scheduler, optimizer, total_steps=steps)
    if isinstance(own, ReduceLROnPlateau):
        raise InputError(f"{key} cannot follow a metric, since the only validation is on test data. Choose another.")
    if not isinstance(own, LRScheduler):
        raise InputError(f"{key}._target_ must build a torch LRScheduler, not {type(own).__name__}.")
    counts_steps = "total_steps" in parameters_of(key, recipe.scheduler)
    # Some, such as OneCycleLR, give all groups one rate of their own. The bias and the head then keep their ratios.
    has_levelled = len(set(_rates(optimizer))) == 1 and asked[0] > 0
    ratios = [rate / asked[0] if has_levelled else 1.0 for rate in asked]
    return _WarmedUp(own, 1 if counts_steps else steps_per_epoch, lambda step: [warmth(step) * each for each in ratios])


def _rates(optimizer: Optimizer) -> list[float]:
    return [float(group["lr"]) for group in optimizer.param_groups]


def _decay(recipe: Recipe, done: float) -> float:
    """Return what the rates are multiplied by when this share of the training is `done`."""
    if recipe.scheduler == "cosine":
        return (1 + math.cos(math.pi * done)) / 2
    if recipe.scheduler == "step":
        return recipe.step_factor ** sum(done >= milestone for milestone in recipe.milestones)
    return 1.0


class _WarmedUp(LRScheduler):
    """Steps a user's `own` scheduler once in each `period` of steps, and multiplies its rates by a step's `factors`.

    Many schedulers compute a rate from the one before, so it is only ever shown its own. On resuming, it takes its
    steps again, since the training may have been made longer.
    """

    def __init__(self, own: LRScheduler, period: int, factors: Callable[[int], list[float]]) -> None:
        self.own = own
        self.period = period
        self.factors = factors
        self.own_steps = 0
        self.own_rates = _rates(own.optimizer)
        super().__init__(own.optimizer)

    def get_lr(self) -> list[Any]:
        while self.own_steps < self.last_epoch // self.period:
            self._set(self.own_rates)
            self.own.step()
            self.own_steps += 1
            self.own_rates = _rates(self.optimizer)
        return [rate * factor for rate, factor in zip(self.own_rates, self.factors(self.last_epoch))]

    def _set(self, rates: list[float]) -> None:
        for group, rate in zip(self.optimizer.param_groups, rates):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["last_epoch"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")  # before any of the optimiser
            self._set(self.get_lr())
