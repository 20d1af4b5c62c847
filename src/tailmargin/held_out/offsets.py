"""The offsets that minimise the cost to expect on new data."""

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from tailmargin.checks import Array
from tailmargin.held_out.borrowing import reliability, scarcity
from tailmargin.held_out.errors import probit
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.smoothing import minimise

_DRAWS = 100  # of the true errors, each used with both signs
_SOFT_MAXIMUM = 0.01  # class errors within about this of the worst share in the maximum, which makes it smooth
# The weights of the worst class's error and of the balanced error in each objective. The worst class alone gives up
# points on every class for a doubtful gain on one, so by default the balanced error counts too.
ERROR_WEIGHTS = {"worst_class_error": (1.0, 0.5), "minimax": (1.0, 0.0), "balanced_error": (0.0, 1.0)}
# The cost is flat in a small class's offset, so noise would carry that far without a penalty on its squared distance
# from the balancing offset.
_PENALTY = {"worst_class_error": 0.02, "minimax": 0.0, "balanced_error": 0.1, "macro_f1": 0.003}
_MOST_CHANCE = 2  # standard errors of a class's mean lead, beyond which an offset's distance from the trend is real
# The worst class is most often a small one whose examples miss a part of it. So each gets room: this share of
# the standard errors by which the unluckiest of the classes is expected to be off.
_ROOM = 0.45


class ExpectedCost:
    """The cost of `objective` as a smooth function of the offsets, given the `held_out` scores.

    For "macro_f1" it is 1 less that score, and for the others a sum with their `ERROR_WEIGHTS`. The classes in the mask
    `passed_over` (c,) never count as the worst.
    """

    def __init__(self, held_out: HeldOutScores, objective: str, passed_over: Array) -> None:
        self._smoothed = held_out.smoothed
        self._counts = held_out.counts
        self._independent = held_out.independent
        self._objective = objective
        self._passed_over = passed_over
        self._class_shares = self._smoothed.class_weights / self._smoothed.class_weights.sum()
        # These are draws (2·draws, c) of the probit of each class's true error less that of its smoothed one.
        normals = np.random.default_rng(0).normal(size=(_DRAWS, len(passed_over)))
        self._sampling_errors = np.vstack([normals, -normals]) * self._smoothed.standard_errors

    def best_offsets(self) -> Array:
        """Return the offsets (c,) with the least penalised cost, with a mean of 0."""
        balancing = self._smoothed.balancing_offsets
        strength = _PENALTY[self._objective]
        if self._objective in ("balanced_error", "macro_f1"):
            # A mean over classes moves less with each offset the more classes there are, and the worst class does not.
            strength /= len(balancing)
        penalties = np.where(self._passed_over, 0.0, strength) / self._smoothed.unit**2

        def penalised_cost(offsets: Array) -> tuple[float, Array]:
            cost, gradient = self.at(offsets)
            distances = offsets - balancing
            return cost + (penalties * distances**2).sum(), gradient + 2 * penalties * distances

        offsets = minimise(penalised_cost, balancing, self._smoothed.unit)
        return offsets - offsets.mean()

    def steadied(self, offsets: Array) -> Array:
        """Return the best `offsets` (c,) less what they owe to chance, and with room for the small classes."""
        offsets = offsets - self._chance_part(self._smoothed.balancing_offsets)
        if self._objective in ("worst_class_error", "minimax"):
            unluckiest = ndtri((len(offsets) - 0.375) / (len(offsets) + 0.25))  # Blom's mean of the largest normal
            offsets -= _ROOM * unluckiest * self._smoothed.unit / np.sqrt(self._independent)
        return offsets - offsets.mean()

    def _chance_part(self, balancing: Array) -> Array:
        """Return the part (c,) of the `balancing` offsets (c,) that is put down to chance.

        A model's bias against a class follows from its size, and where errors are rare a few examples say little more.
        So a small class's offset is drawn towards the trend of all the offsets in class size.
        """
        sizes = self._independent
        in_trend = ~self._passed_over & (sizes > 1)
        # The two kinds of size differ where rows come in groups, and either may be what biases the model.
        predictors = np.column_stack([np.ones(len(sizes)), scarcity(sizes), scarcity(self._counts)])
        trend = predictors @ np.linalg.lstsq(predictors[in_trend], balancing[in_trend])[0]
        limits = _MOST_CHANCE * self._smoothed.unit / np.sqrt(sizes)
        return in_trend * np.clip((1 - reliability(sizes)) * (balancing - trend), -limits, limits)

    def at(self, offsets: Array) -> tuple[float, Array]:
        """Return the cost at `offsets` (c,), and its gradient (c,) in them."""
        confusion, backward = self._smoothed.differentiable_confusion(offsets)
        if self._objective == "macro_f1":
            cost, gradient = _f1_cost(confusion, self._counts)
            return cost, backward(gradient)
        worst_weight, balanced_weight = ERROR_WEIGHTS[self._objective]
        errors = 1 - np.diag(confusion)
        worst, by_worst = self._worst_class_cost(errors)
        cost = worst_weight * worst + balanced_weight * float(self._class_shares @ errors)
        return cost, backward(-np.diag(worst_weight * by_worst + balanced_weight * self._class_shares))

    def _worst_class_cost(self, errors: Array) -> tuple[float, Array]:
        """Return the expected error of the worst class, and its gradient (c,) in the held-out `errors` (c,).

        The expectation is over draws of the true errors, which leaves more room for the classes that are known least.
        """
        held_out_probits = probit(errors)
        true_probits = held_out_probits + self._sampling_errors
        logits = np.where(self._passed_over, -np.inf, ndtr(true_probits)) / _SOFT_MAXIMUM
        worst = float(_SOFT_MAXIMUM * np.logaddexp.reduce(logits, axis=1).mean())
        # A drawn error changes with the held-out one by the ratio of the normal densities at their probits.
        slopes = np.exp((held_out_probits**2 - true_probits**2) / 2)
        return worst, (softmax(logits, axis=1) * slopes).mean(axis=0)


def _f1_cost(confusion: Array, counts: Array) -> tuple[float, Array]:
    """Return 1 less the macro F1 on classes of sizes `counts` (c,), and its gradient (c, c) in `confusion`."""
    true_and_predicted = counts + counts @ confusion
    f1 = 2 * counts * np.diag(confusion) / true_and_predicted
    gradient = np.outer(counts, f1 / true_and_predicted) - np.diag(2 * counts / true_and_predicted)
    return 1 - float(f1.mean()), gradient / len(counts)
