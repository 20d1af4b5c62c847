"""The paper's loss and the field's baselines, each a plain `torch.nn.Module`.

`loss(logits, labels)` takes logits (N, c) and class indices (N,). It returns one number, or with `reduction="none"`
each example's loss (N,). With soft labels (N, c), as from mixup, an example's loss is the mean of its losses under each
class, weighted by their probabilities.
"""

import warnings
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array, choice, class_counts, number
from tailmargin.exceptions import InputError

__all__ = ["AdjustedLoss", "BalancedSoftmaxLoss", "FocalLoss", "LDAMLoss", "VSLoss", "WeightedLoss"]


class ImbalanceLoss(nn.Module):
    """The base of the losses: `weight[y]·(1 - p_y)^focus` times the cross-entropy of transformed logits.

    Logits have shape (N, classes) and labels have shape (N,). The reduction `mean` divides by the batch size.
    """

    focus = 0.0
    cosine = False  # whether the logits must be cosines

    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = choice("reduction", reduction, ("mean", "sum", "none"))
        self._weighting: tuple[Array, float] | None = None  # the classes' weights, and the progress that they start at
        self._progress = 0.0

    def transform(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the logits whose cross-entropy is taken, with shape (N, classes)."""
        return logits

    def class_weights(self) -> Array | None:
        """Return the weight of each class, with shape (classes,), or None if the classes are not weighted."""
        if self._weighting is None or self._progress < self._weighting[1]:
            return None
        return self._weighting[0]

    def defer_weights(self, counts: Array, beta: float, defer: float) -> None:
        """Weight the classes from the progress `defer` on, in place of any weights that they had (Cao et al. 2019).

        The weights average 1 over the training examples, so the loss keeps its size.
        """
        weights = _class_balanced(counts, beta)
        self._weighting = weights / np.average(weights, weights=counts), defer

    def set_progress(self, fraction: float) -> None:
        """Tell the loss how much of the training is done.

        Parameters
        ----------
        fraction : float
            The share that is done, from 0 to 1.
        """
        self._progress = fraction

    def constant(self, values: Array, like: Tensor) -> Tensor:
        """Return `values` with the type and device of `like`. Each is copied there once, since that waits for a GPU."""
        key = values.tobytes(), like.dtype, like.device
        if key not in self._constants:
            with torch.inference_mode(False):
                self._constants[key] = torch.tensor(values, dtype=like.dtype, device=like.device)
        return self._constants[key]

    @cached_property
    def _constants(self) -> dict[tuple[bytes, torch.dtype, torch.device], Tensor]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out the constants, so that a pickled loss opens without the device that it ran on."""
        return {name: value for name, value in super().__getstate__().items() if name != "_constants"}

    def _per_class(self, values: Array, logits: Tensor) -> Tensor:
        if len(values) != logits.shape[1]:
            raise InputError(f"The loss was made for {len(values)} classes, but the logits have {logits.shape[1]}.")
        return self.constant(values, logits)

    def log_losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the logarithm of each example's loss, with shape (N,).

        It stays finite when the loss itself would round to zero.
        """
        labels = class_indices(logits, labels)
        logits = self.transform(logits.to(torch.promote_types(logits.dtype, torch.float32)), labels)
        true_class = labels[:, None]
        differences = logits - logits.gather(1, true_class)
        log_odds = differences.scatter(1, true_class, -torch.inf).logsumexp(dim=1)  # log((1 - p_y) / p_y)
        # The cross-entropy is softplus(log_odds), which equals exp(log_odds) to rounding below -40.
        cross_entropy = functional.softplus(log_odds.clamp(min=-40), threshold=40)
        result = torch.where(log_odds < -40, log_odds, cross_entropy.log())
        if self.focus:
            result = result + self.focus * functional.logsigmoid(log_odds)
        weights = self.class_weights()
        if weights is not None:
            result = result + self.constant(np.log(weights), result)[labels]
        return result

    def losses(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return each example's loss, with shape (N,)."""
        return self.log_losses(logits, labels).exp()

    def network_losses(self, logits: Tensor, labels: Tensor, features: Tensor) -> Tensor:
        """Return what `losses` does, for a network whose head was given these `features` (N, width)."""
        return self.losses(logits, labels)

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        if _are_soft(logits, labels):
            rows, classes = labels.nonzero(as_tuple=True)
            parts = self.losses(logits[rows], classes)
            losses = parts.new_zeros(len(logits)).index_add(0, rows, parts * labels[rows, classes].to(parts))
        else:
            losses = self.losses(logits, labels)
        if self.reduction == "none":
            return losses
        if self.reduction == "sum":
            return losses.sum()
        return losses.mean()


def _are_soft(logits: Tensor, labels: Tensor) -> bool:
    return logits.ndim == 2 and labels.shape == logits.shape


def class_indices(logits: Tensor, labels: Tensor) -> Tensor:
    """Return `labels` as integers of shape (N,). Any other shape would broadcast, to a wrong loss."""
    if logits.ndim != 2:
        raise InputError(f"The logits must have shape (N, classes), got {tuple(logits.shape)}.")
    if labels.is_floating_point() or labels.shape not in ((len(logits),), (len(logits), 1)):
        raise InputError(
            f"The labels must be {len(logits)} class indices or have the logits' shape, "
            f"got {labels.dtype} of shape {tuple(labels.shape)}."
        )
    return labels.reshape(-1).long()


def _class_balanced(counts: Array, beta: float) -> Array:
    """Return the weights `(1 - beta)/(1 - beta^counts)`, scaled to a mean of 1, with shape (classes,)."""
    beta = number("beta", beta, least=0)
    if beta >= 1:
        raise InputError(f"beta must be below 1, got {beta}.")
    weights = (1 - beta) / (1 - beta**counts)
    imbalance = counts.max() / counts.min()
    if beta > 0 and imbalance >= 2 and weights.max() / weights.min() < imbalance**0.05:
        suggested = 1 - 1 / counts.max()
        digits = len(str(counts.max()))
        warnings.warn(
            f"With beta={beta} the class weights are all but equal, because every class has far more than "
            f"1/(1 - beta) examples. Set beta to about {suggested:.{digits}f}.",
            stacklevel=3,
        )
    return weights / weights.mean()


class AdjustedLoss(ImbalanceLoss):
    """The paper's loss, which is the cross-entropy of `(z / t) / m[y]`.

    It covers CE, MA and CDT. For LA, subtract the offsets from the logits when predicting.

    Parameters
    ----------
    adjustment : Adjustment
        The margins `m` and the temperatures `t`.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> import tailmargin as tm
    >>> from tailmargin.training.losses import AdjustedLoss
    >>> loss = AdjustedLoss(tm.Adjustment(margins=[1, 4]), reduction="none")
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([0.4700, 0.7600])
    """

    def __init__(self, adjustment: Adjustment, reduction: str = "mean") -> None:
        super().__init__(reduction)
        self.adjustment = adjustment

    def transform(self, logits: Tensor, labels: Tensor) -> Tensor:
        if not len(self.adjustment.margins):
            return logits
        margins = self._per_class(self.adjustment.margins, logits)
        return logits / self._per_class(self.adjustment.temperatures, logits) / margins[labels, None]


class WeightedLoss(ImbalanceLoss):
    """Class-balanced weights `(1 - beta)/(1 - beta^n)` with mean 1 (Cui et al. 2019).

    Parameters
    ----------
    counts : array of shape (c,)
        The classes' training sizes `n`.
    beta : float
        How near the weights come to `1/n`, from 0 for equal weights to just below 1.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> from tailmargin.training.losses import WeightedLoss
    >>> loss = WeightedLoss(counts=[90, 10], reduction="none")
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([0.1000, 1.7500])
    """

    def __init__(self, counts: ArrayLike, beta: float = 0.9999, reduction: str = "mean") -> None:
        super().__init__(reduction)
        self._weighting = _class_balanced(class_counts("counts", counts), beta), 0.0


class FocalLoss(ImbalanceLoss):
    """`(1 - p_y)^gamma` times the cross-entropy (Lin et al. 2017).

    Parameters
    ----------
    gamma : float
        How much easy examples are played down. At 0 it is cross-entropy.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> from tailmargin.training.losses import FocalLoss
    >>> loss = FocalLoss(gamma=2.0, reduction="none")
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([0.0700, 0.3800])
    """

    def __init__(self, gamma: float = 2.0, reduction: str = "mean") -> None:
        super().__init__(reduction)
        self.focus = number("gamma", gamma, least=0)


class LDAMLoss(ImbalanceLoss):
    """Cross-entropy of `scale·(z - m_y·e_y)` on cosine logits, with `m = max_margin·(n_min/n)^¼` (Cao et al. 2019).

    Class-balanced weights switch on once `set_progress` reaches `defer`. They average 1 over the training examples, so
    the loss keeps its size, and `mean` divides by the batch's weights as torch's cross-entropy does.

    Parameters
    ----------
    counts : array of shape (c,)
        The classes' training sizes `n`.
    max_margin : float
        The margin of the smallest class.
    scale : float
        What the cosines are multiplied by.
    beta : float
        How near the weights come to `1/n`, from 0 for equal weights to just below 1.
    defer : float
        The share of training, from 0 to 1, after which the weights switch on.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> from tailmargin.training.losses import LDAMLoss
    >>> loss = LDAMLoss(counts=[90, 10], reduction="none")
    >>> loss.set_progress(0.9)
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([  0.0000, 149.7000])
    """

    cosine = True

    def __init__(
        self,
        counts: ArrayLike,
        max_margin: float = 0.5,
        scale: float = 30.0,
        beta: float = 0.9999,
        defer: float = 0.8,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        counts = class_counts("counts", counts)
        self.margins = number("max_margin", max_margin, least=0) * (counts.min() / counts) ** 0.25
        self.scale = number("scale", scale, above=0)
        self.defer_weights(counts, beta, number("defer", defer, least=0))

    def transform(self, logits: Tensor, labels: Tensor) -> Tensor:
        return self.scale * (
            logits - functional.one_hot(labels, logits.shape[1]) * self._per_class(self.margins, logits)
        )

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        loss = super().forward(logits, labels)
        weights = self.class_weights()
        if weights is None or self.reduction != "mean":
            return loss
        of_classes = self.constant(weights, loss)
        if _are_soft(logits, labels):
            return loss / (labels.to(loss) @ of_classes).mean()
        return loss / of_classes[class_indices(logits, labels)].mean()


class VSLoss(ImbalanceLoss):
    """Cross-entropy of `z·(n/n_max)^gamma + tau·log p` (Kini et al. 2021). Its limit under descent is CDT's.

    Parameters
    ----------
    counts : array of shape (c,)
        The classes' training sizes `n`.
    gamma : float
        The strength of the logits' scales.
    tau : float
        The strength of the shifts.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> from tailmargin.training.losses import VSLoss
    >>> loss = VSLoss(counts=[90, 10], reduction="none")
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([0.0700, 2.7600])
    """

    def __init__(self, counts: ArrayLike, gamma: float = 0.3, tau: float = 1.0, reduction: str = "mean") -> None:
        super().__init__(reduction)
        counts = class_counts("counts", counts)
        self.scales = (counts / counts.max()) ** number("gamma", gamma)
        self.shifts = number("tau", tau) * np.log(counts / counts.sum())

    def transform(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits * self._per_class(self.scales, logits) + self._per_class(self.shifts, logits)


class BalancedSoftmaxLoss(VSLoss):
    """Cross-entropy of `z + tau·log n` (Ren et al. 2020). Predict from the logits as they are.

    Parameters
    ----------
    counts : array of shape (c,)
        The classes' training sizes `n`.
    tau : float
        The strength of the shifts.
    reduction : {"mean", "sum", "none"}
        How the examples' losses are combined.

    Examples
    --------
    >>> import torch
    >>> from tailmargin.training.losses import BalancedSoftmaxLoss
    >>> loss = BalancedSoftmaxLoss(counts=[90, 10], reduction="none")
    >>> loss(torch.tensor([[0.5, 0.0], [0.5, 0.0]]), torch.tensor([0, 1])).round(decimals=2)
    tensor([0.0700, 2.7600])
    """

    def __init__(self, counts: ArrayLike, tau: float = 1.0, reduction: str = "mean") -> None:
        super().__init__(counts, 0.0, tau, reduction)
