"""Any torch loss, behind the interface that training uses."""

import inspect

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
    """A user's loss as an `ImbalanceLoss`. Its `cosine`, `set_progress` and `features` are used if it has them."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner
        self.cosine = bool(getattr(inner, "cosine", False))
        if isinstance(inner, ImbalanceLoss):
            inner.reduction = "none"
        self.parameters_of_forward = inspect.signature(inner.forward).parameters
        if "features" in self.parameters_of_forward and len(self.parameters_of_forward) < 3:
            raise InputError(
                "The head is trained through the logits, so give the loss forward(logits, labels, features)."
            )

    def set_progress(self, fraction: float) -> None:
        super().set_progress(fraction)
        if set_progress := getattr(self.inner, "set_progress", None):
            set_progress(fraction)

    def losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        features = self.parameters_of_forward.get("features")
        if features is not None and features.default is features.empty:
            raise InputError("This loss takes features, so it needs a network. Set backbone=resnet32, for example.")
        return self._weighted(self.inner(logits, labels), labels)

    def network_losses(self, logits: Tensor, labels: Tensor, features: Tensor) -> Tensor:
        if "features" not in self.parameters_of_forward:
            return self.losses(logits, labels)
        place = list(self.parameters_of_forward).index("features")
        if place >= 2:
            return self._weighted(self.inner(logits, labels, features=features), labels)
        arguments = [logits, labels]
        arguments.insert(place, features)
        return self._weighted(self.inner(*arguments), labels)

    def _weighted(self, losses: object, labels: Tensor) -> Tensor:
        """Return the inner loss's result, checked and under any deferred weights."""
        if not isinstance(losses, Tensor) or losses.shape != labels.shape:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
            raise InputError(
                f"loss._target_ must return one loss for each example, not {found} for {len(labels)} examples. "
                'Use reduction="none".'
            )
        weights = self.class_weights()
        return losses if weights is None else losses * self.constant(weights, losses)[labels]

    def log_losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        losses = self.losses(logits, labels)
        if losses.detach().min() < -1e-9:
            raise InputError("Descent follows the logarithm of the loss, so it must not be negative. Add a constant.")
        return losses.clamp(min=torch.finfo(losses.dtype).tiny).log()
