"""The confusion matrix of held-out scores, as a smooth function of the offsets.

Five examples give an error in steps of 0.2, which no optimiser can follow. So each example's prediction is a softmax
of its scores in place of their argmax, with a wider bandwidth for a smaller class.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from tailmargin.checks import Array
from tailmargin.sampling import capped, class_means, drawn

BANDWIDTH_POWER = -0.3  # a class of n examples is smoothed in proportion to n to this power
_MOST_CANDIDATES = 16  # with more classes than this, an example keeps only its own and its nearest rivals
_MOST_ROWS = 30_000  # larger data is sampled, with the small classes kept whole


def minimise(cost: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    """Return the point at which L-BFGS stops, for a `cost` that returns its value and its gradient."""
    return minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6, "maxiter": 100}).x


class SmoothedScores:
    """Held-out `scores` (N, c) with their `labels` (N,), standardised and smoothed.

    A class of `n` examples has a softmax bandwidth of `bandwidth·n^-0.3` spreads.

    Attributes
    ----------
    spread : the standard deviation of the given scores within a class. **All scores and offsets in this class are in
        multiples of it.**
    scores, labels : those of the sampled examples, (n, c) and (n,). Each row of scores has a mean of 0.
    weights : (n,) each sampled example's weight, such that every class weighs 1.
    counts : (c,) the class sizes before sampling.
    score_deviations : (c,) the standard deviation of each column of scores within a class, pooled over all the
        classes. Like `spread`, it is in the given units.
    """

    def __init__(self, scores: Array, labels: Array, bandwidth: float) -> None:
        self.counts = np.bincount(labels)
        classes = len(self.counts)
        sampled = drawn(labels, capped(self.counts, _MOST_ROWS, least=_MOST_CANDIDATES))
        self.labels = labels[sampled]
        scores = scores[sampled]
        scores -= scores.mean(axis=1, keepdims=True)

        means = class_means(scores, self.labels)
        squared_residuals = ((scores - means.astype(scores.dtype)[self.labels]) ** 2).sum(axis=0, dtype=float)
        spread = np.sqrt(squared_residuals.sum() / max(len(scores) - classes, 1) / (classes - 1))
        self.spread = max(float(spread), 1e-3 * float(np.abs(scores).max())) or 1.0
        self.score_deviations = np.maximum(np.sqrt(squared_residuals / len(scores)), 1e-3 * self.spread)

        self.scores = scores / self.spread
        self.weights = (1 / np.bincount(self.labels))[self.labels]
        self._bandwidths = (bandwidth * self.counts**BANDWIDTH_POWER)[self.labels]
        self._mean_scores = means.mean(axis=0) / self.spread
        self._candidates, self._candidate_scores = self._candidates_at(self._mean_scores)

    @cached_property
    def balancing_offsets(self) -> Array:
        """The offsets (c,) at which a balanced test set would get each label equally often.

        They depend mostly on how the large classes score, so they are known better than any rare class's error.
        """

        def cost(offsets: Array) -> tuple[float, Array]:
            # A convex function whose gradient is 1 less the weight of the examples that each class is given.
            predictions, top_scores = self._softmax(self._candidate_scores - offsets[self._candidates])
            value = float((top_scores * self.weights).sum() + offsets.sum())
            return value, 1 - self._sum_by_candidate(predictions * self.weights)

        offsets = minimise(cost, self._mean_scores)
        if len(offsets) > _MOST_CANDIDATES:  # the nearest rivals have changed with the offsets
            self._candidates, self._candidate_scores = self._candidates_at(offsets)
            offsets = minimise(cost, offsets)
        return offsets

    def confusion(self, offsets: Array) -> Array:
        """Return the smoothed confusion matrix (c, c) at any `offsets` (c,). Each row sums to 1."""
        candidates, scores = self._candidates_at(offsets)
        predictions, _ = self._softmax(scores - offsets[candidates])
        return self._tally(candidates, predictions)

    def differentiable_confusion(self, offsets: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the confusion matrix (c, c) at offsets near the balancing ones, and its backward pass.

        The backward pass turns a cost's gradient in the matrix (c, c) into its gradient in the offsets (c,). Each
        example keeps the rivals that it has at the balancing offsets, which makes the matrix smooth.
        """
        predictions, _ = self._softmax(self._candidate_scores - offsets[self._candidates])

        def backward(gradient: Array) -> Array:
            weighted = predictions * gradient[self.labels, self._candidates]
            by_score = predictions * weighted.sum(axis=0) - weighted
            return self._sum_by_candidate(by_score * (self.weights / self._bandwidths))

        return self._tally(self._candidates, predictions), backward

    def _candidates_at(self, offsets: Array) -> tuple[Array, Array]:
        """Return the k classes (k, n) that each example might be given at these offsets, and its scores for them.

        An example's own class is always among them.
        """
        if len(offsets) <= _MOST_CANDIDATES:
            every_class = np.repeat(np.arange(len(offsets))[:, None], len(self.labels), axis=1)
            return every_class, self.scores.T.astype(float, order="C")
        shortfalls = offsets.astype(self.scores.dtype) - self.scores
        shortfalls[np.arange(len(shortfalls)), self.labels] = -np.inf
        nearest = np.argpartition(shortfalls, _MOST_CANDIDATES, axis=1)[:, :_MOST_CANDIDATES]
        return nearest.T.copy(), np.take_along_axis(self.scores, nearest, axis=1).T.astype(float, order="C")

    def _softmax(self, scores: Array) -> tuple[Array, Array]:
        """Return each example's smoothed prediction (k, n) and smoothed top score (n,), from its `scores` (k, n)."""
        top = scores.max(axis=0)
        odds = np.exp(np.maximum((scores - top) / self._bandwidths, -40))
        total = odds.sum(axis=0)
        return odds / total, top + self._bandwidths * np.log(total)

    def _tally(self, candidates: Array, predictions: Array) -> Array:
        """Return the confusion matrix (c, c) of smoothed `predictions` (k, n) over their `candidates` (k, n)."""
        c = len(self.counts)
        cells = self.labels * c + candidates
        return np.bincount(cells.ravel(), (predictions * self.weights).ravel(), c * c).reshape(c, c)

    def _sum_by_candidate(self, values: Array) -> Array:
        """Return for each class (c,) the sum of the `values` (k, n) in whose place it is the candidate."""
        return np.bincount(self._candidates.ravel(), values.ravel(), len(self.counts))
