"""The cost to expect on new data, and the offsets that minimise it.

The constants were chosen on the development seeds of `scripts/compare`.
"""

import warnings

import numpy as np
from scipy.special import ndtr, softmax
from scipy.stats import rankdata

from tailmargin.checks import Array
from tailmargin.errors import OBJECTIVES, Errors
from tailmargin.theory.evidence import Evidence, minimised, probit

GOALS = (*OBJECTIVES, "minimax")
_SMOOTHING = 2.6
_PRIOR = 5.0
_DRAWS = 100
# The worst class alone gives up points on every class for a doubtful gain on one, so balanced error counts too.
_BALANCE = {"worst_class_error": 0.7, "minimax": 0.0}
# Costs are flat in a small class's offset, so without a pull to the level offsets noise would carry it far.
_TETHERS = {"worst_class_error": 0.02, "minimax": 0.0, "balanced_error": 0.1, "macro_f1": 0.003}


def cost_of(errors: Errors, objective: str) -> float:
    if objective in _BALANCE:
        return errors.worst_class_error + _BALANCE[objective] * errors.balanced_error
    return errors.cost(objective)


def hopeless_classes(scores: Array, labels: Array) -> Array:
    """A mask of the classes whose own examples score no better for them than others do, while most classes' do."""
    sizes = np.bincount(labels)
    ranks = np.array([rankdata(column)[labels == k].sum() for k, column in enumerate(scores.T)])
    areas = (ranks - sizes * (sizes + 1) / 2) / (sizes * (len(labels) - sizes))  # under the ROC curve
    return (areas + 2 * np.sqrt(1 / (12 * sizes)) < 0.65) & (sizes > 4) & (np.median(areas) > 0.8)


def warn_of_hopeless(names: Array) -> None:
    if len(names):
        warnings.warn(
            f"Nothing in the features tells {', '.join(map(repr, names.tolist()[:10]))} from the other classes, so the "
            'boundaries serve the others. Add features or check the labels; objective="minimax" serves all.',
            stacklevel=3,
        )


class ExpectedCost:
    """One of `GOALS` as a smooth function of the offsets, given held-out `scores`."""

    def __init__(self, scores: Array, labels: Array, objective: str) -> None:
        self.evidence, self.objective = Evidence(scores, labels, _SMOOTHING), objective
        counts, level = self.evidence.counts, self.evidence.level
        self.hopeless = hopeless_classes(self.evidence.scores, self.evidence.labels) & (
            objective == "worst_class_error"
        )
        # Part of a small class's distance from the others is its sample's luck.
        errors, trust = probit(1 - np.diag(self.evidence.confusion(level, True)[0])), counts / (counts + _PRIOR)
        luck = (1 - trust) * (errors - np.average(errors, weights=trust))
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(counts)))
        self.doubt = np.vstack([draws, -draws]) * np.sqrt(1 / counts + 0.05**2) - luck

    def best_offsets(self) -> Array:
        level = self.evidence.level
        # A mean over classes moves less with each offset the more classes there are, and the worst class does not.
        tether = _TETHERS[self.objective] / (1 if self.objective in _BALANCE else len(level)) * ~self.hopeless

        def tethered(offsets: Array) -> tuple[float, Array]:
            cost, gradient = self._cost(offsets)
            return cost + (tether * (offsets - level) ** 2).sum(), gradient + 2 * tether * (offsets - level)

        offsets = minimised(tethered, level)
        return (offsets - offsets.mean()) * self.evidence.unit

    def _cost(self, offsets: Array) -> tuple[float, Array]:
        confusion, backward = self.evidence.confusion(offsets, near_level=True)
        counts, c = self.evidence.counts, len(confusion)
        balanced = 1 - float(np.trace(confusion)) / c
        if self.objective == "balanced_error":
            return balanced, backward(-np.eye(c) / c)
        if self.objective == "macro_f1":
            sizes = counts + counts @ confusion
            f1 = 2 * counts * np.diag(confusion) / sizes
            return 1 - float(f1.mean()), backward((np.outer(counts, f1 / sizes) - np.diag(2 * counts / sizes)) / c)
        # The mean of the worst class over draws of the true errors, which makes room for the classes known least.
        seen, weight = probit(1 - np.diag(confusion)), _BALANCE[self.objective]
        true = seen + self.doubt
        errors = np.where(self.hopeless, -np.inf, ndtr(true)) / 0.01
        gradient = (softmax(errors, axis=1) * np.exp((seen**2 - true**2) / 2)).mean(axis=0) + weight / c
        return float(0.01 * np.logaddexp.reduce(errors, axis=1).mean()) + weight * balanced, backward(
            -np.diag(gradient)
        )
