"""Full-batch gradient descent on a linear predictor. On a kernel's Cholesky factor, this is kernel descent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.margin.constraints import Constraints
from tailmargin.training.callbacks import epoch_of, not_finite, progress, ticks
from tailmargin.training.curve import Observation
from tailmargin.training.descent.derivatives import check_takes_decay
from tailmargin.training.descent.steps import LogLossStep, step_rule
from tailmargin.training.distributed import collective
from tailmargin.training.losses import ImbalanceLoss


@dataclass(frozen=True)
class Schedule:
    """The step rule, the relative duality gap at which descent stops, and the number of steps in an epoch."""

    step: str
    tol: float
    steps_per_epoch: int


def smallest_margin_ratio(scores: Array, labels: Array, limit: Adjustment | None) -> float:
    """Return the smallest ratio of a margin of `scores` (N, c) to the one required, or 0 if there is no `limit`."""
    if limit is None:
        return 0.0
    return float(Constraints(labels, limit.margins, limit.temperatures).ratios(scores.T).min())


def margin_unit(scores: Array, labels: Array, limit: Adjustment | None) -> float:
    """Return what to divide `scores` (N, c) by so that they just meet the margins, or 1 if they do not separate."""
    ratio = smallest_margin_ratio(scores, labels, limit)
    return ratio if ratio > 0 else 1.0


def with_penalty(log_loss: Tensor, penalty: Tensor) -> Tensor:
    """Return the logarithm of a loss plus a `penalty`, which is 0 at the start."""
    return torch.logaddexp(log_loss, (penalty + torch.finfo(penalty.dtype).tiny).log())


class Descent(pl.LightningModule):
    """Gradient descent on weights of shape (dim, classes) and a bias, for `features` of shape (N, dim).

    `limit` is the adjustment whose margin problem this loss tends to, or None if it has none on this data. With a
    limit, descent stops when the relative duality gap of that problem is at most `schedule.tol`. Without one it runs
    all its epochs. `measure` gives the errors of the predictor as it is when called.

    With `weight_decay`, the objective is the mean loss plus half that times `‖W‖² + rho ‖b‖²`, with its own gap.
    """

    def __init__(
        self,
        features: Array,
        labels: Array,
        loss: ImbalanceLoss,
        limit: Adjustment | None,
        rho: float,
        schedule: Schedule,
        measure: Callable[[], Observation],
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.features = np.asarray(features, dtype=float)
        self.labels = labels
        if any(parameter.requires_grad for parameter in loss.parameters()):
            raise InputError(
                "Descent trains the linear model alone, and this loss has parameters. Fine-tune a network."
            )
        if weight_decay:
            check_takes_decay(loss)
        self.decay = weight_decay * len(labels)  # beside the summed loss
        self.loss = loss.double()
        self.limit = limit
        self.rho = rho
        self.schedule = schedule
        self.measure = measure
        self.log_loss: float | None = None  # of the mean loss, as the last step found it
        classes = int(labels.max() + 1)
        if loss.cosine:  # a zero vector has no direction, so start from the class means
            start = np.stack([self.features[labels == k].mean(axis=0) for k in range(classes)], axis=1)
        else:
            start = np.zeros((features.shape[1], classes))
        self.weights = nn.Parameter(torch.from_numpy(start))
        self.trains_bias = math.isfinite(rho) and not loss.cosine
        self.bias = nn.Parameter(self.weights.new_zeros(classes), requires_grad=self.trains_bias)

    def configure_optimizers(self) -> LogLossStep:
        groups: list[dict[str, Any]] = [{"params": [self.weights]}]
        if self.trains_bias:
            # A constant feature 1/sqrt(rho) scales the gradient once and the bias once more; the paper has sqrt(rho).
            groups.append({"params": [self.bias], "lr": 1 / self.rho})
        self.rule = step_rule(self.schedule.step, groups, separable=self.limit is not None)
        return self.rule

    def train_dataloader(self) -> DataLoader[int]:
        return ticks(self.schedule.steps_per_epoch)

    def val_dataloader(self) -> DataLoader[int]:
        return ticks(1)

    def on_train_start(self) -> None:
        rank, ranks = collective.place()
        self.x = torch.tensor(self.features[rank::ranks], device=self.device)
        self.y = torch.tensor(self.labels[rank::ranks], device=self.device)
        if self.loss.cosine:
            self.x = functional.normalize(self.x, dim=1)
        scales = np.ones(len(self.bias)) if self.limit is None else self.limit.margins * self.limit.temperatures
        self.required_margins = self.x.new_tensor(scales)[self.y]
        if self.global_step % self.schedule.steps_per_epoch == 0:
            self.on_train_epoch_end()  # a resumed run may already be done

    def forward(self, x: Tensor) -> Tensor:
        """Return the scores of `x`, with shape (N, classes)."""
        weights = functional.normalize(self.weights, dim=0) if self.loss.cosine else self.weights
        return (weights.T @ x.T).T + self.bias  # BLAS is a third faster with the few classes as rows

    def _log_loss(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logarithm of this rank's part of the objective, and that of the sum over all ranks."""
        local = self.loss.log_losses(scores, self.y).logsumexp(dim=0)
        if self.decay:
            _, ranks = collective.place()
            local = with_penalty(local, self.decay / 2 / ranks * self._squared_norm(self.weights, self.bias))
        return local, collective.gathered(local).logsumexp(dim=0)

    def _squared_norm(self, weights: Tensor, bias: Tensor, power: int = 1) -> Tensor:
        """Return the squared norm of a predictor, or with a `power` of -1 that of a gradient."""
        return weights.square().sum() + (self.rho**power * bias.square().sum() if self.trains_bias else 0.0)

    @property
    def has_gap(self) -> bool:
        return self.limit is not None or self.decay > 0

    def training_step(self, batch: int, batch_idx: int) -> None:
        self.loss.set_progress(progress(self.trainer, self.schedule.steps_per_epoch))
        scores = self(self.x)
        scores.retain_grad()
        local, overall = self._log_loss(scores)
        value = float(overall)
        if not math.isfinite(value):
            raise not_finite(self.global_step, "features or an adjustment of extreme size; rescale them")
        _, ranks = collective.place()
        self.rule.zero_grad()
        # DDP averages the ranks' gradients, and these shares average to the gradient of the whole log-loss.
        self.manual_backward(ranks * (local - overall).exp())
        assert scores.grad is not None
        true_class_gradient = scores.grad.gather(1, self.y[:, None])[:, 0]
        mass = -float(collective.total(true_class_gradient @ self.required_margins)) / ranks

        def evaluate() -> float:
            return float(self._log_loss(self(self.x))[1])

        optimizer: Any = self.optimizers()
        optimizer.step(value=value, mass=mass, evaluate=evaluate)
        self.log_loss = value - math.log(len(self.labels))

    def validation_step(self, batch: int, batch_idx: int) -> Any:
        return self.observe()

    def observe(self) -> Observation | None:
        """Return the errors and the progress of descent at this step. Only the first rank measures them."""
        if not self.trainer.is_global_zero:
            return None
        metrics: dict[str, float] = {"epoch": epoch_of(self.global_step, self.schedule.steps_per_epoch)}
        if self.log_loss is not None:
            metrics["train/log_loss"] = self.log_loss
        if self.has_gap:
            metrics["solver/gap"] = self.gap()
        return replace(self.measure(), metrics=metrics)

    def on_train_epoch_end(self) -> None:
        if not self.has_gap:
            return
        gap = self.gap()
        self.log("solver/gap", gap, logger=False, batch_size=1, rank_zero_only=True)  # for the line of progress
        if gap <= self.schedule.tol:
            self.trainer.should_stop = True

    def _raw_scores(self) -> Array:
        return self(torch.from_numpy(self.features).to(self.weights)).detach().cpu().numpy()

    def training_scores(self) -> Array:
        """Return the scores (N, classes) that `predictor` gives the training examples."""
        scores = self._raw_scores()
        return scores / margin_unit(scores, self.labels, self.limit)

    def predictor(self) -> tuple[Array, Array]:
        """Return the weights, with shape (dim, classes), and the bias, with shape (classes,).

        Once they separate the data, they are rescaled to just meet the margins. The theory's offsets are in those
        units.
        """
        weights = functional.normalize(self.weights, dim=0) if self.loss.cosine else self.weights
        unit = 1.0 if self.limit is None else margin_unit(self._raw_scores(), self.labels, self.limit)
        return weights.detach().cpu().numpy() / unit, self.bias.detach().cpu().numpy() / unit

    def gap(self) -> float:
        """Return the relative duality gap. The predictor is within its square root of the limit, in relative norm."""
        if self.decay:
            return self._gap_under_decay()
        if smallest_margin_ratio(self._raw_scores(), self.labels, self.limit) <= 0:
            return 1.0
        weights, bias = self.predictor()
        bias_term = self.rho * (bias**2).sum() if bias.any() else 0.0  # rho is infinite when there is no bias
        objective = float((weights**2).sum() + bias_term)
        return max(0.0, 1 - self.rule.lower_bound() / objective)

    def _gap_under_decay(self) -> float:
        """Return `‖∇F‖²/(2·decay·F)`, which for a convex loss bounds how far the objective `F` can still fall."""
        with torch.inference_mode(False), torch.enable_grad():
            weights, bias = (each.detach().clone().requires_grad_() for each in (self.weights, self.bias))
            scores = torch.from_numpy(self.features).to(weights) @ weights + bias
            losses = self.loss.losses(scores, torch.tensor(self.labels, device=self.device))
            objective = losses.sum() + self.decay / 2 * self._squared_norm(weights, bias)
            of_weights, of_bias = torch.autograd.grad(objective, (weights, bias))
        squared_gradient = self._squared_norm(of_weights, of_bias, power=-1)
        return min(1.0, float(squared_gradient / (2 * self.decay * objective.detach())))
