"""The offsets that minimise the cost to expect on new data.

The constants were chosen on the development seeds of `scripts/compare`.
"""

import numpy as np
from scipy.special import ndtr, softmax

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.held_out.errors import probit
from tailmargin.held_out.hopeless import hopeless_classes
from tailmargin.held_out.smoothing import SmoothedScores, minimise

_BANDWIDTH = 2.6
_PRIOR_EXAMPLES = 5.0  # the other classes' mean error counts as this many examples of a class's own
_DRAWS = 100  # of the true errors, each used with both signs
_LEAST_STANDARD_ERROR = 0.05  # of the probit of a class's error, however large the class
_SOFT_MAXIMUM = 0.01  # class errors within about this of the worst share in the maximum
# The worst class alone gives up points on every class for a doubtful gain on one, so balanced error counts too.
_BALANCED_WEIGHT = {"worst_class_error": 0.7, "minimax": 0.0}
# The cost is flat in a small class's offset, so noise would carry that far without a penalty on its squared distance
# from the balancing offset.
_PENALTY = {"worst_class_error": 0.02, "minimax": 0.0, "balanced_error": 0.1, "macro_f1": 0.003}


def cost_of(errors: Errors, objective: str) -> float:
    """Return the number that tuning for `objective` tries to lower.

    For "worst_class_error" that is the worst class plus a share of the balanced error, and for "minimax" the worst
    class alone. For "balanced_error" it is that error, and for "macro_f1" it is 1 less that score.
    """
    if objective in _BALANCED_WEIGHT:
        return errors.worst_class_error + _BALANCED_WEIGHT[objective] * errors.balanced_error
    return errors.cost(objective)


class ExpectedCost:
    """The cost of `objective` as a smooth function of the offsets, given held-out `scores` (N, c) and `labels` (N,).

    `hopeless` is a mask (c,) of the classes that are left out of the worst class.
    """

    def __init__(self, scores: Array, labels: Array, objective: str) -> None:
        self._smoothed = SmoothedScores(scores, labels, _BANDWIDTH)
        self._objective = objective
        self.hopeless = np.zeros(scores.shape[1], dtype=bool)
        if objective == "worst_class_error":
            self.hopeless = hopeless_classes(self._smoothed.scores, self._smoothed.labels)
        self._sampling_errors = self._draw_sampling_errors()

    def best_offsets(self) -> Array:
        """Return the offsets (c,) with the least penalised cost, in the scores' own units and with a mean of 0."""
        balancing = self._smoothed.balancing_offsets
        strength = _PENALTY[self._objective]
        if self._objective not in _BALANCED_WEIGHT:
            # A mean over classes moves less with each offset the more classes there are, and the worst class does not.
            strength /= len(balancing)
        penalties = np.where(self.hopeless, 0.0, strength)

        def penalised_cost(offsets: Array) -> tuple[float, Array]:
            cost, gradient = self.at(offsets)
            distances = offsets - balancing
            return cost + (penalties * distances**2).sum(), gradient + 2 * penalties * distances

        offsets = minimise(penalised_cost, balancing)
        return (offsets - offsets.mean()) * self._smoothed.spread

    def at(self, offsets: Array) -> tuple[float, Array]:
        """Return the cost at `offsets` (c,), which are in spreads, and its gradient (c,) in them."""
        confusion, backward = self._smoothed.differentiable_confusion(offsets)
        if self._objective == "balanced_error":
            cost, gradient = _balanced_cost(confusion)
        elif self._objective == "macro_f1":
            cost, gradient = _f1_cost(confusion, self._smoothed.counts)
        else:
            cost, gradient = self._worst_class_cost(confusion)
        return cost, backward(gradient)

    def _draw_sampling_errors(self) -> Array:
        """Return draws (2·draws, c) of the probit of each class's true error less that of its held-out error.

        Their mean shrinks a small class towards the others, and their variance falls with the class's size.
        """
        counts = self._smoothed.counts
        confusion, _ = self._smoothed.differentiable_confusion(self._smoothed.balancing_offsets)
        probits = probit(1 - np.diag(confusion))
        reliability = counts / (counts + _PRIOR_EXAMPLES)
        shrinkage = (1 - reliability) * (probits - np.average(probits, weights=reliability))
        standard_errors = np.sqrt(1 / counts + _LEAST_STANDARD_ERROR**2)
        normals = np.random.default_rng(0).normal(size=(_DRAWS, len(counts)))
        return np.vstack([normals, -normals]) * standard_errors - shrinkage

    def _worst_class_cost(self, confusion: Array) -> tuple[float, Array]:
        """Return the expected worst class plus a share of the balanced error, and its gradient (c, c) in `confusion`.

        The expectation is over draws of the true errors, which leaves more room for the classes that are known least.
        """
        held_out_probits = probit(1 - np.diag(confusion))
        true_probits = held_out_probits + self._sampling_errors
        logits = np.where(self.hopeless, -np.inf, ndtr(true_probits)) / _SOFT_MAXIMUM
        worst = float(_SOFT_MAXIMUM * np.logaddexp.reduce(logits, axis=1).mean())
        # A drawn error changes with the held-out one by the ratio of the normal densities at their probits.
        slopes = np.exp((held_out_probits**2 - true_probits**2) / 2)
        weight = _BALANCED_WEIGHT[self._objective]
        by_class_error = (softmax(logits, axis=1) * slopes).mean(axis=0) + weight / len(confusion)
        balanced, _ = _balanced_cost(confusion)
        return worst + weight * balanced, -np.diag(by_class_error)


def _balanced_cost(confusion: Array) -> tuple[float, Array]:
    """Return the balanced error, and its gradient (c, c) in `confusion`."""
    c = len(confusion)
    return 1 - float(np.trace(confusion)) / c, -np.eye(c) / c


def _f1_cost(confusion: Array, counts: Array) -> tuple[float, Array]:
    """Return 1 less the macro F1 on classes of sizes `counts` (c,), and its gradient (c, c) in `confusion`."""
    true_and_predicted = counts + counts @ confusion
    f1 = 2 * counts * np.diag(confusion) / true_and_predicted
    gradient = np.outer(counts, f1 / true_and_predicted) - np.diag(2 * counts / true_and_predicted)
    return 1 - float(f1.mean()), gradient / len(counts)
