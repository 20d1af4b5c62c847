"""The confusion matrix of held-out scores, as a smooth function of the offsets.

Five examples give an error in steps of 0.2, so the scores are smoothed, and more so for a small class.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from tailmargin.checks import Array
from tailmargin.sampling import capped, class_means, drawn

_FLOOR = 1e-4
_RIVALS = 16
_MOST_ROWS = 30_000


def probit(errors: Array) -> Array:
    return ndtri(_FLOOR + (1 - 2 * _FLOOR) * np.clip(errors, 0, 1))


def minimised(cost: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    return minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6, "maxiter": 100}).x


class Evidence:
    """`scores` (N, c) are held out. Offsets are in multiples of `unit`, the scores' spread within a class.

    A class of `n` examples is smoothed by `smoothing·n^-0.3` of that. Large classes are sampled, and with many classes
    an example keeps only its nearest rivals.
    """

    def __init__(self, scores: Array, labels: Array, smoothing: float) -> None:
        self.counts = np.bincount(labels)
        kept, c = drawn(labels, capped(self.counts, _MOST_ROWS, _RIVALS)), len(self.counts)
        scores, self.labels = scores[kept], labels[kept]
        scores -= scores.mean(axis=1, keepdims=True)
        means = class_means(scores, self.labels)
        squares = ((scores - means.astype(scores.dtype)[self.labels]) ** 2).sum(axis=0, dtype=float)
        spread = np.sqrt(squares.sum() / max(len(scores) - c, 1) / (c - 1))
        self.unit = max(float(spread), 1e-3 * float(np.abs(scores).max())) or 1.0
        self.noise = np.maximum(np.sqrt(squares / len(scores)), 1e-3 * self.unit)  # of each class's score
        self.shares, self.softness = (
            (1 / np.bincount(self.labels))[self.labels],
            (smoothing * self.counts**-0.3)[self.labels],
        )
        self.scores, self._usual = scores / self.unit, means.mean(axis=0) / self.unit
        self._classes, self._contending = self._contenders(self._usual)

    def _contenders(self, offsets: Array) -> tuple[Array, Array]:
        """The classes (k, N) that each example might be given at these offsets, with its own, and their scores."""
        if len(offsets) <= _RIVALS:
            return np.repeat(np.arange(len(offsets))[:, None], len(self.labels), axis=1), self.scores.T.astype(
                float, order="C"
            )
        behind = offsets.astype(self.scores.dtype) - self.scores
        behind[np.arange(len(behind)), self.labels] = -np.inf
        classes = np.argpartition(behind, _RIVALS, axis=1)[:, :_RIVALS]
        return classes.T.copy(), np.take_along_axis(self.scores, classes, axis=1).T.astype(float, order="C")

    def _softmax(self, shifted: Array) -> tuple[Array, Array]:
        """Each example's smoothed prediction (k, N), and its smoothed top score."""
        top = shifted.max(axis=0)
        weights = np.exp(np.maximum((shifted - top) / self.softness, -40))
        total = weights.sum(axis=0)
        return weights / total, top + self.softness * np.log(total)

    def _by_class(self, values: Array) -> Array:
        return np.bincount(self._classes.ravel(), values.ravel(), len(self.counts))

    def confusion(self, offsets: Array, near_level: bool = False) -> tuple[Array, Callable[[Array], Array]]:
        """The smoothed confusion matrix, and a function that turns a gradient in it into one in the offsets.

        Offsets `near_level` reuse the rivals found for `level`, and only they have that gradient.
        """
        c, (classes, scores) = (
            len(offsets),
            (self._classes, self._contending) if near_level else self._contenders(offsets),
        )
        predictions, cells = self._softmax(scores - offsets[classes])[0], self.labels * c + classes

        def backward(gradient: Array) -> Array:
            pull = predictions * gradient.ravel()[cells]
            return self._by_class((predictions * pull.sum(axis=0) - pull) * (self.shares / self.softness))

        return np.bincount(cells.ravel(), (predictions * self.shares).ravel(), c * c).reshape(c, c), backward

    @cached_property
    def level(self) -> Array:
        """The offsets at which a balanced test set would get each label equally often.

        They depend mostly on how the large classes score, which is known well.
        """

        def cost(offsets: Array) -> tuple[float, Array]:
            predictions, top = self._softmax(self._contending - offsets[self._classes])
            return float((top * self.shares).sum() + offsets.sum()), 1 - self._by_class(predictions * self.shares)

        level = minimised(cost, self._usual)
        if len(level) > _RIVALS:
            self._classes, self._contending = self._contenders(level)
            level = minimised(cost, level)
        return level
