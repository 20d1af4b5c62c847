"""The confusion matrix of held-out scores, as a smooth function of the offsets.

Five examples give an error in steps of 0.2, so the scores are smoothed, and more so for a small class.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from tailmargin.checks import Array

_FLOOR = 1e-4


def probit(errors: Array) -> Array:
    return ndtri(_FLOOR + (1 - 2 * _FLOOR) * np.clip(errors, 0, 1))


def minimised(cost: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    return minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6, "maxiter": 100}).x


class Evidence:
    """`scores` (N, c) are held out. Offsets are in multiples of `unit`, the scores' spread within a class.

    A class of `n` examples is smoothed by `smoothing·n^-0.3` of that.
    """

    def __init__(self, scores: Array, labels: Array, smoothing: float) -> None:
        self.labels, self.counts = labels, np.bincount(labels)
        self.shares = np.eye(len(self.counts))[labels] / self.counts
        scores = scores - scores.mean(axis=1, keepdims=True)
        residuals = scores - (self.shares.T @ scores)[labels]
        spread = np.sqrt((residuals**2).sum() / max(len(labels) - len(self.counts), 1) / (len(self.counts) - 1))
        self.unit = max(float(spread), 1e-3 * float(np.abs(scores).max())) or 1.0
        self.noise = np.maximum(np.sqrt((residuals**2).mean(axis=0)), 1e-3 * self.unit)  # of each class's score
        self.scores = np.ascontiguousarray(scores.T) / self.unit
        self.softness = (smoothing * self.counts**-0.3)[labels]

    def _softmax(self, offsets: Array) -> tuple[Array, Array]:
        """Each example's smoothed prediction (c, N), and its smoothed top score."""
        shifted = self.scores - offsets[:, None]
        top = shifted.max(axis=0)
        weights = np.exp(np.maximum((shifted - top) / self.softness, -40))
        total = weights.sum(axis=0)
        return weights / total, top + self.softness * np.log(total)

    def confusion(self, offsets: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The smoothed confusion matrix, and a function that turns a gradient in it into one in the offsets."""
        predictions, _ = self._softmax(offsets)

        def backward(gradient: Array) -> Array:
            pull = predictions * gradient.T[:, self.labels]
            return np.einsum("kn,n->k", predictions * pull.sum(axis=0) - pull, self.shares.sum(axis=1) / self.softness)

        return np.einsum("kn,ny->yk", predictions, self.shares), backward

    @cached_property
    def level(self) -> Array:
        """The offsets at which a balanced test set would get each label equally often.

        They depend mostly on how the large classes score, which is known well.
        """
        weights = self.shares.sum(axis=1)

        def cost(offsets: Array) -> tuple[float, Array]:
            predictions, top = self._softmax(offsets)
            return float((top * weights).sum() + offsets.sum()), 1 - np.einsum("kn,n->k", predictions, weights)

        return minimised(cost, np.einsum("kn,n->k", self.scores, weights) / len(self.counts))

    def luck(self, prior: float) -> Array:
        """How much of each class's probit error is put down to its sample, if the others count as `prior` examples."""
        errors, trust = probit(1 - np.diag(self.confusion(self.level)[0])), self.counts / (self.counts + prior)
        return (1 - trust) * (errors - np.average(errors, weights=trust))
