"""Descent in the space of scores, which is how a run's training curve is predicted.

Weights that stay in the span of the training points are `Σ_i coef[i]·x_i`, and their scores are `K @ coef`. A gradient
`G` in the scores moves the coefficients by `G` and the scores by `K @ G`. So a step takes one product with the kernel,
and several training sets on the same points share that product.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.checks import Array
from tailmargin.training.callbacks import total_steps
from tailmargin.training.descent.module import Descent, with_penalty
from tailmargin.training.descent.steps import step_rule

_NEGLIGIBLE = 1e-18  # smaller entries are dropped, since their products would be subnormal, and those are slow
_SHORTEST = 1e-12  # a length, as in torch's `normalize`


class KernelProduct(nn.Module):
    """Multiplies by `K + ridge·I`, in the precision `dtype`.

    `matrix` is `K` (n, n) itself, or with `factored` it is features (n, d) whose inner products are `K`.
    """

    matrix: Tensor

    def __init__(self, matrix: Array, ridge: float, dtype: type, factored: bool = False) -> None:
        super().__init__()
        self.ridge = ridge
        self.factored = factored
        diagonal = np.einsum("ij,ij->i", matrix, matrix) if factored else np.diag(matrix)
        self.lengths = np.sqrt(diagonal + ridge)
        self.scale = float(diagonal.mean()) or 1.0
        unit = math.sqrt(self.scale) if factored else self.scale
        scaled = np.divide(matrix, unit, out=np.empty(matrix.shape, dtype), casting="same_kind")
        self.register_buffer("matrix", functional.hardshrink(torch.from_numpy(scaled), _NEGLIGIBLE), persistent=False)

    def forward(self, coef: Tensor) -> Tensor:
        """Return the scores (n, ...) of `coef` (n, ...)."""
        columns = functional.hardshrink(coef.flatten(1).to(self.matrix.dtype), _NEGLIGIBLE)
        if self.factored:
            columns = self.matrix.T @ columns
        scores = (self.matrix @ columns).to(coef.dtype).view(coef.shape).mul_(self.scale)
        return scores.add_(coef, alpha=self.ridge) if self.ridge else scores


class SeparateKernels(nn.Module):
    """Multiplies each set's coefficients by its own `K + ridge·I`, of the `matrices` (sets, n, n)."""

    matrices: Tensor

    def __init__(self, matrices: Array, ridge: float) -> None:
        super().__init__()
        matrices = matrices + ridge * np.eye(matrices.shape[1])
        self.lengths = np.sqrt(np.einsum("snn->ns", matrices))
        self.register_buffer("matrices", torch.from_numpy(matrices), persistent=False)

    def forward(self, coef: Tensor) -> Tensor:
        """Return the scores (n, sets, c) of `coef` (n, sets, c)."""
        rows = functional.hardshrink(coef.permute(1, 2, 0).contiguous(), _NEGLIGIBLE)
        return (rows @ self.matrices).permute(2, 0, 1).contiguous()


@dataclass(frozen=True, eq=False)
class TrainingSets:
    """Several training sets of the run's own examples, on the n points of one kernel.

    Attributes
    ----------
    points : (N,) the point that stands for each example.
    lengths : (n,) or (n, sets) the length of an example at each point, which a cosine head divides by.
    weights : (N, sets) how many times each example counts in each set. It is 0 where the example is left out.
    """

    points: Array
    lengths: Array
    weights: Array


class KernelDescent(nn.Module):
    """Descent with the loss, the bias rate and the step rule of the `run`, on each of the `sets` at once.

    The sets share their step sizes, which the rule finds for the mean of their log-losses. Borrowing the run's sizes
    would not do: they are at the edge of stability for its own data, and past it for other data.

    `position` (parts, n, sets, c) holds the scores, and then the coefficients if `with_coef` or the loss needs them.
    """

    rows: Tensor
    labels: Tensor
    cells: Tensor
    log_weights: Tensor
    lengths: Tensor

    def __init__(self, run: Descent, kernel: nn.Module, sets: TrainingSets, with_coef: bool = False) -> None:
        super().__init__()
        self.kernel = kernel
        self.loss = run.loss
        self.bias_rate = 1 / run.rho if run.trains_bias else 0.0
        self.decay = run.decay
        self.steps = 0
        self.diverged = False

        set_count = sets.weights.shape[1]
        example, in_set = np.nonzero(sets.weights)
        constants = {
            "rows": sets.points[example] * set_count + in_set,  # of the scores, once points and sets are flattened
            "labels": run.labels[example],
            "cells": in_set * len(run.labels) + example,  # of the flattened `log_weights`
            "lengths": sets.lengths.clip(_SHORTEST).reshape(len(sets.lengths), -1, 1),
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.register_buffer("log_weights", torch.tensor(sets.weights.T.copy()).log(), persistent=False)

        self.has_coef = with_coef or self.loss.cosine or self.decay > 0
        coef = np.zeros((len(sets.lengths), set_count, len(run.bias)))
        if self.loss.cosine:  # it starts from the class means, as the run does
            shares = sets.weights / np.bincount(run.labels)[run.labels, None]
            np.add.at(coef, (sets.points[example], in_set, run.labels[example]), shares[example, in_set])
        self.position = nn.Parameter(self._position_of(torch.from_numpy(coef)), requires_grad=False)
        self.rule = step_rule(run.schedule.step, [{"params": [self.position]}], separable=run.limit is not None)

    def _position_of(self, coef: Tensor) -> Tensor:
        """Return the position, or the change in it, that these coefficients (n, sets, c) stand for."""
        scores = self.kernel(coef)
        if self.bias_rate:
            scores += self.bias_rate * coef.sum(dim=0)
        return torch.stack([scores, coef]) if self.has_coef else scores[None]

    def _squared_lengths(self, scores: Tensor) -> Tensor:
        """Return those (sets, c) of the weights, with any bias, that give the `scores` (n, sets, c).

        A squared length is `coef·scores`. Its gradient in the scores is twice the coefficients, since they move too.
        """
        half = (self.position[1] * scores).sum(dim=0)
        return 2 * half - half.detach()

    def _per_unit_weights(self, scores: Tensor) -> Tensor:
        """Return the `scores` (n, sets, c) that weights of length 1 would give."""
        return scores / self._squared_lengths(scores).clamp(min=_SHORTEST**2).sqrt()

    def _log_losses(self, scores: Tensor) -> Tensor:
        """Return the logarithm of each set's summed loss and any decay, with shape (sets,)."""
        logits = self._per_unit_weights(scores) / self.lengths if self.loss.cosine else scores
        of_examples = self.loss.log_losses(logits.flatten(0, 1).index_select(0, self.rows), self.labels)
        table = self.log_weights.flatten().index_add(0, self.cells, of_examples.to(self.log_weights.dtype))
        values = table.view(self.log_weights.shape).logsumexp(dim=1)
        if not self.decay:
            return values
        return with_penalty(values, self.decay / 2 * self._squared_lengths(scores).sum(dim=1).clamp(min=0))

    def step(self) -> None:
        """Take one step, or note that the loss is no longer finite."""
        self.steps += 1
        scores = self.position[0].detach().requires_grad_()
        with torch.enable_grad():
            values = self._log_losses(scores)
            (gradient,) = torch.autograd.grad(values.sum(), scores)
        value = float(values.detach().mean())
        self.position.grad = direction = self._position_of(gradient)
        squared_gradient = float(gradient.flatten() @ direction[0].flatten()) / len(values)
        if not math.isfinite(value + squared_gradient):
            self.diverged = True
        elif squared_gradient > 0:
            with torch.no_grad():
                self.rule.advance(
                    value, squared_gradient, 0.0, lambda: float(self._log_losses(self.position[0]).mean())
                )

    def scores(self) -> Array:
        """Return the scores (n, sets, c) of all the points. A cosine head's are those of weights of length 1."""
        scores = self.position[0]
        return (self._per_unit_weights(scores) if self.loss.cosine else scores).cpu().numpy().copy()

    def predictor(self) -> tuple[Array, Array]:
        """Return the coefficients (n, sets, c) and the bias (sets, c) that give those scores."""
        coef = self.position[1]
        if self.loss.cosine:
            coef = coef / (coef * self.position[0]).sum(dim=0).clamp(min=_SHORTEST**2).sqrt()
        return coef.cpu().numpy().copy(), self.bias_rate * coef.sum(dim=0).cpu().numpy()


class Alongside(Callback):
    """A callback that keeps a `KernelDescent` at the run's step, and its state in the run's checkpoints."""

    def __init__(self, descent: KernelDescent) -> None:
        self.descent = descent

    def catch_up(self, run: Descent) -> None:
        """Descend as far as the `run` has. That is from the start, if its checkpoint held nothing of this descent."""
        descent = self.descent
        if descent.position.device != run.device:
            descent.to(run.device)
        while descent.steps < run.global_step:
            descent.loss.set_progress(descent.steps / total_steps(run.trainer, run.schedule.steps_per_epoch))
            descent.step()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self.catch_up(pl_module)

    def state_dict(self) -> dict[str, Any]:
        descent = self.descent
        return {
            "steps": descent.steps,
            "diverged": descent.diverged,
            "position": descent.position.detach(),
            "rule": descent.rule.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        descent = self.descent
        descent.steps = state_dict["steps"]
        descent.diverged = state_dict["diverged"]
        descent.position.copy_(state_dict["position"])
        descent.rule.load_state_dict(state_dict["rule"])
