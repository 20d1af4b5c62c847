"""How an example moves its own scores when it joins a training set.

Without it, its scores would be `w`. With it they are `w + (noise² V + ridge) g`, where its *force* `g` is its row of
the predictor's coefficients. Its *stiffness* is `-∂g/∂w`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array

_RAMP = 0.2  # standard deviations of a constraint's slack, over which it goes from slack to tight in the stiffness
_NEWTON_STEPS = 50

# Gives a loss's values (n,), gradients (n, c) and Hessians (n, c, c) at some scores (n, c) with their labels (n,).
Derivatives = Callable[[Array, Array], tuple[Array, Array, Array]]


class NoSolution(Exception):
    """The equations cannot be solved. The message is the reason."""


class Response(Protocol):
    def __call__(self, labels: Array, scores: Array, V: Array, noise: Array) -> tuple[Array, Array]:
        """Return the forces (k, c, n) and the mean stiffnesses (k, c, c) of n examples of each of k classes.

        `labels` and `noise` (k,) are the classes' own, and `scores` (k, c, n) are `w`.
        """


@dataclass(frozen=True, eq=False)
class MarginResponse:
    """The least force that meets the margins of the `adjustment`.

    `V` is replaced by the diagonal that is nearest in what it does to differences of scores, which is exact for up to
    three classes. The projection then needs no linear solve, as in `Constraints.project`.
    """

    adjustment: Adjustment
    ridge: float

    def __call__(self, labels: Array, scores: Array, V: Array, noise: Array) -> tuple[Array, Array]:
        t = self.adjustment.temperatures
        own = np.arange(len(labels)), labels
        weights = 1 / (noise[:, None] ** 2 * _nearest_diagonal(V / np.outer(t, t)) + self.ridge / t**2)

        # Rivals above a threshold come down to it, and the example's own score, less its margin, goes up to it.
        excess = scores / t[:, None]
        excess[own] -= self.adjustment.margins[labels, None]
        excess -= excess[own][:, None]
        threshold = np.zeros_like(excess[:, :1])
        for _ in t:
            is_tight = (excess > threshold).astype(float)
            is_tight[own] = 1
            total = weights[:, None] @ is_tight
            previous, threshold = threshold, weights[:, None] @ (is_tight * excess) / total
            if (threshold <= previous).all():
                break
        excess -= threshold
        tight = is_tight * weights[:, :, None]
        forces = -tight * excess

        # A step in the stiffness would keep the iteration from settling on a finite sample, so it is a short ramp.
        others = np.maximum(total - tight, weights[own][:, None, None])
        unopposed = excess * total / others  # over the threshold that the other scores would set
        share = np.clip(0.5 + unopposed / (_RAMP * unopposed.std(axis=2, keepdims=True) + 1e-300), 0, 1)
        tight = share * weights[:, :, None] / (1 + (1 - share) * weights[:, :, None] / others)
        tight[own] = weights[own][:, None]
        couplings = (tight / tight.sum(axis=1, keepdims=True)) @ tight.mT / tight.shape[2] * (1 - np.eye(len(t)))
        stiffnesses = couplings.sum(axis=2)[:, None] * np.eye(len(t)) - couplings
        return forces / t[:, None], stiffnesses / np.outer(t, t)


def _nearest_diagonal(V: Array) -> Array:
    """Return the `v` (c,) whose `v[k] + v[l]` are nearest to `V[k, k] + V[l, l] - 2 V[k, l]`, in relative squares."""
    pairs = np.diag(V)[:, None] + np.diag(V) - 2 * V
    np.fill_diagonal(pairs, np.inf)
    units = pairs.min(axis=1)
    if len(V) == 2:
        return units / 2
    normal = (np.diag((pairs**-2).sum(axis=1)) + pairs**-2) * np.outer(units, units)
    return units * np.maximum(np.linalg.lstsq(normal, units * (1 / pairs).sum(axis=1))[0], 1e-6)


@dataclass(frozen=True, eq=False)
class LossResponse:
    """The force of a convex loss under weight decay, which is the gradient where it ends, divided by `-decay`.

    Training minimises the summed loss plus `decay/2` times the squared norm. Newton's method finds each force.
    """

    derivatives: Derivatives
    decay: float
    ridge: float

    def __call__(self, labels: Array, scores: Array, V: Array, noise: Array) -> tuple[Array, Array]:
        k, c, n = scores.shape
        starts = scores.mT.reshape(-1, c)
        of_examples = np.repeat(labels, n)
        reach = np.repeat(noise**2, n)[:, None, None] * V + self.ridge * np.eye(c)

        def evaluate(rows: Array, forces: Array) -> tuple[Array, Array, Array]:
            moves = np.vecdot(reach[rows], forces[:, None])
            values, gradients, hessians = self.derivatives(starts[rows] + moves, of_examples[rows])
            costs = values / self.decay + np.vecdot(forces, moves) / 2
            return costs, forces + gradients / self.decay, hessians / self.decay

        forces = np.zeros_like(starts)
        rows = np.arange(len(starts))
        costs, residuals, hessians = evaluate(rows, forces)
        lengths = np.ones(len(starts))
        for _ in range(_NEWTON_STEPS * c):
            steps = np.linalg.solve(np.eye(c) + hessians[rows] @ reach[rows], -residuals[rows, :, None])[..., 0]
            gains = -np.vecdot(residuals[rows], np.vecdot(reach[rows], steps[:, None]))
            is_open = np.abs(gains) > 1e-12 * costs[rows] + 1e-300
            rows, steps, gains = rows[is_open], steps[is_open], gains[is_open]
            if not len(rows):
                break
            tried = forces[rows] + lengths[rows, None] * steps
            found = evaluate(rows, tried)
            is_better = found[0] <= costs[rows] - 0.1 * lengths[rows] * np.abs(gains)
            for kept, new in zip((forces, costs, residuals, hessians), (tried, *found)):
                kept[rows[is_better]] = new[is_better]
            lengths[rows] = np.where(is_better, np.minimum(4 * lengths[rows], 1), lengths[rows] / 4)
        else:
            raise NoSolution("the loss is not smooth and convex")
        stiffnesses = np.linalg.solve(np.eye(c) + hessians @ reach, hessians)
        return forces.reshape(k, n, c).mT, stiffnesses.reshape(k, n, c, c).mean(axis=1)
