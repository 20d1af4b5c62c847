"""The cost to expect on new data, and the offsets that minimise it."""

import numpy as np
from scipy.special import ndtr, softmax

from tailmargin.checks import Array
from tailmargin.theory.evidence import Evidence, minimised, probit

_SMOOTHING = 1.8
_PRIOR = 5.0
_DRAWS = 100
# The two means are flat in a small class's offset, so without a pull to the level offsets noise would carry it far.
_TETHERS = {"worst_class_error": 0.0, "balanced_error": 0.1, "macro_f1": 0.003}


class ExpectedCost:
    """One of `OBJECTIVES` as a smooth function of the offsets, given held-out `scores`."""

    def __init__(self, scores: Array, labels: Array, objective: str) -> None:
        self.evidence, self.objective = Evidence(scores, labels, _SMOOTHING), objective
        counts = self.evidence.counts
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(counts)))
        self.doubt = np.vstack([draws, -draws]) * np.sqrt(1 / counts + 0.05**2) - self.evidence.luck(_PRIOR)

    def at(self, offsets: Array) -> float:
        return self._cost(offsets / self.evidence.unit)[0]

    def best_offsets(self) -> Array:
        level = self.evidence.level
        tether = _TETHERS[self.objective] / len(level)

        def tethered(offsets: Array) -> tuple[float, Array]:
            cost, gradient = self._cost(offsets)
            return cost + tether * ((offsets - level) ** 2).sum(), gradient + 2 * tether * (offsets - level)

        offsets = minimised(tethered, level)
        return (offsets - offsets.mean()) * self.evidence.unit

    def _cost(self, offsets: Array) -> tuple[float, Array]:
        confusion, backward = self.evidence.confusion(offsets)
        counts, c = self.evidence.counts, len(confusion)
        if self.objective == "balanced_error":
            return 1 - float(np.trace(confusion)) / c, backward(-np.eye(c) / c)
        if self.objective == "macro_f1":
            sizes = counts + counts @ confusion
            f1 = 2 * counts * np.diag(confusion) / sizes
            return 1 - float(f1.mean()), backward((np.outer(counts, f1 / sizes) - np.diag(2 * counts / sizes)) / c)
        # The mean of the worst class over draws of the true errors, which makes room for the classes known least.
        seen = probit(1 - np.diag(confusion))
        true = seen + self.doubt
        errors = ndtr(true)
        worst = softmax(errors / 0.01, axis=1)
        cost = float(0.01 * np.logaddexp.reduce(errors / 0.01, axis=1).mean())
        return cost, backward(-np.diag((worst * np.exp((seen**2 - true**2) / 2)).mean(axis=0)))
