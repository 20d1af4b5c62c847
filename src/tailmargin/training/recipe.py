"""How a network is trained."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Part = str | bool | Mapping[str, Any]  # a built-in part's name, or a `_target_` with its arguments


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The keys of `conf/backbone/base/network.yaml` that concern the optimiser, the batches and the loss."""

    optimizer: Part
    lr: float
    head_lr: float | None
    rho: float
    momentum: float
    weight_decay: float
    decay_bias: bool
    sam: float

    scheduler: Part
    warmup_epochs: float
    milestones: tuple[float, ...]
    step_factor: float

    sampler: Part
    batch_size: int
    augment: Part
    mixup: float
    workers: int | None

    drw: float | None
    drw_beta: float
    normalise_weights: bool

    compile: str | bool
    seed: int
