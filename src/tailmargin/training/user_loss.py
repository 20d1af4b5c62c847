"""Any torch loss, behind the interface that training uses."""

import torch
from torch import Tensor, nn

from tailmargin.exceptions import InputError
from tailmargin.training.losses import ImbalanceLoss


def as_imbalance_loss(loss: object) -> ImbalanceLoss:
    """Return `loss` itself if it is one of the package's losses, and otherwise a wrapper that checks its results."""
    if not isinstance(loss, nn.Module):
        raise InputError(f"loss._target_ must build a torch.nn.Module, not {type(loss).__name__}.")
    if isinstance(loss, ImbalanceLoss) and type(loss).__module__ == ImbalanceLoss.__module__:
        return loss
    return _Wrapped(loss)


class _Wrapped(ImbalanceLoss):
    """A user's loss as an `ImbalanceLoss`. Its `cosine` and `set_progress` are used if it has them."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner
        self.cosine = bool(getattr(inner, "cosine", False))
        if isinstance(inner, ImbalanceLoss):
            inner.reduction = "none"

    def set_progress(self, fraction: float) -> None:
        if set_progress := getattr(self.inner, "set_progress", None):
            set_progress(fraction)

    def losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        losses = self.inner(logits, labels)
        if not isinstance(losses, Tensor) or losses.shape != labels.shape:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
            raise InputError(
                f"loss._target_ must return one loss for each example, not {found} for {len(labels)} examples. "
                'Use reduction="none".'
            )
        return losses

    def log_losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        losses = self.losses(logits, labels)
        if losses.detach().min() < -1e-9:
            raise InputError("Descent follows the logarithm of the loss, so it must not be negative. Add a constant.")
        return losses.clamp(min=torch.finfo(losses.dtype).tiny).log()
