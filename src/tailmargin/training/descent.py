"""Full-batch gradient descent on a linear predictor. On a kernel's Cholesky factor, this is kernel descent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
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
from tailmargin.training import collective
from tailmargin.training.callbacks import not_finite, progress, ticks
from tailmargin.training.losses import ImbalanceLoss
from tailmargin.training.steps import AcceleratedStep, LogLossStep, PolyakStep


@dataclass(frozen=True)
class Schedule:
    step: str
    tol: float
    steps_per_epoch: int


class Descent(pl.LightningModule):
    """`limit` is the adjustment whose margin problem this loss tends to, or None if it has none on this data.

    With a limit, descent stops when the relative duality gap of that problem is at most `schedule.tol`. Without one it
    runs all its epochs. `measure` turns weights and a bias into the metrics to log.
    """

    def __init__(
        self,
        features: Array,
        labels: Array,
        loss: ImbalanceLoss,
        limit: Adjustment | None,
        rho: float,
        schedule: Schedule,
        measure: Callable[[Array, Array], dict[str, float]],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.features, self.labels = np.asarray(features, dtype=float), labels
        if any(parameter.requires_grad for parameter in loss.parameters()):
            raise InputError(
                "Descent trains the linear model alone, and this loss has parameters. Fine-tune a network."
            )
        self.loss, self.limit, self.rho, self.schedule, self.measure = loss.double(), limit, rho, schedule, measure
        start = np.zeros((features.shape[1], labels.max() + 1))
        if loss.cosine:  # a zero vector has no direction
            start = np.stack([self.features[labels == k].mean(axis=0) for k in range(start.shape[1])], axis=1)
        self.weights = nn.Parameter(torch.from_numpy(start))
        self.bias = nn.Parameter(
            self.weights.new_zeros(start.shape[1]), requires_grad=math.isfinite(rho) and not loss.cosine
        )

    def configure_optimizers(self) -> LogLossStep:
        groups: list[dict[str, Any]] = [{"params": [self.weights]}]
        if self.bias.requires_grad:
            # A constant feature 1/sqrt(rho) scales the gradient once and the bias once more; the paper has sqrt(rho).
            groups.append({"params": [self.bias], "lr": 1 / self.rho})
        self.rule = (
            PolyakStep(groups) if self.schedule.step == "polyak" else AcceleratedStep(groups, self.limit is not None)
        )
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
        self.required = self.x.new_tensor(scales)[self.y]
        self.on_train_epoch_end()  # a resumed run may already be done

    def forward(self, x: Tensor) -> Tensor:
        weights = functional.normalize(self.weights, dim=0) if self.loss.cosine else self.weights
        return (weights.T @ x.T).T + self.bias  # BLAS is a third faster with the few classes as rows

    def _log_loss(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of this rank's summed loss, and of all ranks'."""
        local = self.loss.log_losses(scores, self.y).logsumexp(dim=0)
        return local, collective.gathered(local).logsumexp(dim=0)

    def training_step(self, batch: int, batch_idx: int) -> None:
        self.loss.set_progress(progress(self.trainer, self.schedule.steps_per_epoch))
        scores = self(self.x)
        scores.retain_grad()
        local, whole = self._log_loss(scores)
        if not math.isfinite(value := float(whole)):
            raise not_finite(self.global_step, "features or an adjustment of extreme size; rescale them")
        ranks = collective.place()[1]
        self.rule.zero_grad()
        # DDP averages the ranks' gradients, and these shares average to the gradient of the whole log-loss.
        self.manual_backward(ranks * (local - whole).exp())
        assert scores.grad is not None
        mass = -float(collective.total(scores.grad.gather(1, self.y[:, None])[:, 0] @ self.required)) / ranks
        optimizer: Any = self.optimizers()
        optimizer.step(value=value, mass=mass, evaluate=lambda: float(self._log_loss(self(self.x))[1]))
        self.log_loss = value - math.log(len(self.labels))

    def validation_step(self, batch: int, batch_idx: int) -> None:
        if self.trainer.is_global_zero:
            metrics = {**self.measure(*self.predictor()), "train/log_loss": self.log_loss}
            self.log_dict(metrics if self.limit is None else {**metrics, "solver/gap": self.gap()}, batch_size=1)

    def on_train_epoch_end(self) -> None:
        if self.limit is not None and self.gap() <= self.schedule.tol:
            self.trainer.should_stop = True

    def _reached(self) -> float:
        """The smallest margin, as a share of the one required."""
        if self.limit is None:
            return 0.0
        scores = self(torch.from_numpy(self.features).to(self.weights)).detach().cpu().numpy()
        return float(Constraints(self.labels, self.limit.margins, self.limit.temperatures).ratios(scores.T).min())

    def predictor(self) -> tuple[Array, Array]:
        """Weights and bias, rescaled to just meet the margins: the units that the theory's offsets are in."""
        weights = functional.normalize(self.weights, dim=0) if self.loss.cosine else self.weights
        unit = max(self._reached(), 0.0) or 1.0
        return weights.detach().cpu().numpy() / unit, self.bias.detach().cpu().numpy() / unit

    def gap(self) -> float:
        """The relative duality gap. The predictor is within its square root of the limit, in relative norm."""
        if self._reached() <= 0:
            return 1.0
        weights, bias = self.predictor()
        objective = float((weights**2).sum() + (self.rho * (bias**2).sum() if bias.any() else 0.0))
        return max(0.0, 1 - self.rule.lower_bound() / objective)
