"""Batch norm over the batches of all ranks.

Torch's `SyncBatchNorm` refuses the CPU, and to convert layers to it would drop what their subclasses add.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from tailmargin.training.distributed import collective


class SharedBatchNorm(TorchFunctionMode):
    """Within this block, batch norm in training takes its statistics from every rank that is not idle."""

    def __init__(self, is_idle: bool) -> None:
        super().__init__()
        self.is_idle = is_idle

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        is_training_norm = func is functional.batch_norm and kwargs is not None and kwargs["training"]
        return (self._normalised if is_training_norm else func)(*args, **(kwargs or {}))

    def _normalised(
        self,
        maps: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        *,
        weight: Tensor | None,
        bias: Tensor | None,
        training: bool,
        momentum: float,
        eps: float,
    ) -> Tensor:
        """Return what `functional.batch_norm` would for all ranks' `maps` (n, channels, ...) together."""
        exact = maps.to(torch.promote_types(maps.dtype, torch.float32))
        own_variance, own_mean = torch.var_mean(exact, dim=[0, *range(2, maps.ndim)], correction=0)
        own_count = torch.full_like(own_mean, 0 if self.is_idle else maps.numel() // maps.shape[1])
        counts, means, variances = _Gathered.apply(torch.stack([own_count, own_mean, own_variance])).unbind(dim=1)
        count = counts.sum(dim=0)
        mean = (counts * means).sum(dim=0) / count
        variance = (counts * (variances + (means - mean) ** 2)).sum(dim=0) / count

        if running_mean is not None and running_var is not None:
            with torch.no_grad():
                running_mean.lerp_(mean.to(running_mean), momentum)
                running_var.lerp_((variance * count / (count - 1)).to(running_var), momentum)
        scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
        shift = (0 if bias is None else bias) - mean * scale
        by_channel = (-1, *[1] * (maps.ndim - 2))
        return torch.addcmul(shift.view(by_channel), exact, scale.view(by_channel)).to(maps.dtype)


class _Gathered(torch.autograd.Function):
    """`collective.gathered` with a gradient, which for a rank's value is the sum of what all ranks make of it."""

    @staticmethod
    def forward(context: Any, value: Tensor) -> Tensor:
        return collective.gathered(value)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        rank, _ = collective.place()
        return collective.total(gradients[0].contiguous())[rank]
