"""The errors that more examples would bring, and which classes to get them for.

The probit of the error is close to linear in the classes' mean `scarcity`. The constants were chosen on the development
seeds of `scripts/validate`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tailmargin.auto.fitting import Tuning
from tailmargin.checks import Array
from tailmargin.sampling import drawn
from tailmargin.theory.estimate import EstimatedErrors, scarcity, trials_of
from tailmargin.theory.evidence import Evidence, probit

TRUSTED_GROWTH = 4  # times the data; forecasts were checked this far
FURTHEST_GROWTH = 100
_REPEATS = 6
_OWN_SHARE = 0.15  # offsets spread the rest of a class's gain over all classes


@dataclass(frozen=True, eq=False)
class Forecast:
    """`now` are the current errors, and `level` those at the level offsets, which show how hard each class is."""

    now: EstimatedErrors
    level: Array
    slope: float

    @classmethod
    def of(cls, tuning: Tuning) -> "Forecast":
        held_out = tuning.verdict.held_out
        level = held_out.errors(held_out.level).class_error
        # The measured slope is noisy. It is steadied by the usual one, which grows with the distance from guessing.
        learnt = max(float(probit(np.array(1 - 1 / len(level))) - probit(level.mean())), 0.0)
        return cls(tuning.errors, level, 0.7 * max(_thinned_slope(tuning), 0.0) + 0.35 * learnt)

    def at(self, counts: Array) -> EstimatedErrors:
        now, have = self.now, self.now.counts
        # The present offsets follow this sample's luck, which fades as the sample changes.
        fading = min(0.5, float((np.abs(counts - have) / np.maximum(counts, have)).mean()))
        errors = now.class_error + fading * (self.level - now.class_error)
        errors *= now.balanced_error / errors.mean()
        change = scarcity(counts) - scarcity(have)
        shift = self.slope * (_OWN_SHARE * change + (1 - _OWN_SHARE) * change.mean())
        trials = np.where(counts > 1, trials_of(np.minimum(counts, np.sqrt(counts * 1.0 * have))), 0)
        return EstimatedErrors.of(ndtr(probit(errors) + shift), now.confusion, counts, trials)

    def trusted(self, counts: Array) -> bool:
        return bool(1 / TRUSTED_GROWTH <= counts.sum() / self.now.counts.sum() <= TRUSTED_GROWTH)

    def plan(self, budget: int) -> Array:
        """Each label goes where `error·scarcity` falls most, so to classes that are small or hard."""
        have, weights = self.now.counts, np.maximum(self.level, 0.02)
        # Those gains are equal when sizes are proportional to `shares`. Rounding leaves a few labels over.
        shares, low, high = (weights / weights.min()) ** (1 / 1.35), 0.0, float(have.max() + budget + 1)
        for _ in range(100):
            middle = (low + high) / 2
            over = np.maximum(np.floor(middle * shares) - have, 0).sum() > budget
            low, high = (low, middle) if over else (middle, high)
        counts = np.maximum(np.floor(low * shares).astype(np.int64), have)
        for _ in range(budget - int((counts - have).sum())):
            counts[np.argmin((counts + 1) / shares)] += 1
        return counts - have

    def planned(self, budget: int) -> EstimatedErrors:
        return self.at(self.now.counts + self.plan(budget))

    def budget_for(self, target: float) -> int | None:
        """The fewest planned labels that bring the worst class to `target`, within `FURTHEST_GROWTH`."""
        low, high = -1, int(self.now.counts.sum()) * (FURTHEST_GROWTH - 1)
        if self.now.worst_class_error <= target:
            return 0
        if self.planned(high).worst_class_error > target:
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.planned(middle).worst_class_error <= target else (middle, high)
        return high


def _thinned_slope(tuning: Tuning) -> float:
    """From training again on a half and a quarter of each class, and testing on the rest."""
    if tuning.groups is not None:
        return 0.0  # rows drawn at random would part the groups
    labels, counts = tuning.labels, np.bincount(tuning.labels)
    rng = np.random.default_rng(tuning.options.seed)
    if (counts > 2).sum() < 2:
        return 0.0
    sizes, errors = [np.maximum(counts - 1, 1)], [_balanced_error(tuning.best.verdict.held_out.scores, labels, counts)]
    for share in (0.5, 0.25):
        sizes.append(np.minimum(np.maximum((counts * share).round(), 2), counts))
        found = []
        for _ in range(_REPEATS if len(labels) < 2000 else 2):
            kept = drawn(labels, sizes[-1], rng)
            found.append(_balanced_error(tuning.scores_of_the_rest(kept), labels[~kept], counts))
        errors.append(float(np.mean(found)))
    x = np.array([scarcity(each).mean() for each in sizes])
    x -= x.mean()
    return float(x @ probit(np.array(errors)) / (x @ x + 1e-4))


def _balanced_error(scores: Array, labels: Array, counts: Array) -> float:
    """At the level offsets, between the classes that are large enough to thin."""
    tested = counts > 2
    rows = tested[labels]
    evidence = Evidence(scores[rows][:, tested], (tested.cumsum() - 1)[labels[rows]], 0.5)
    return 1 - float(np.diag(evidence.confusion(evidence.level)[0]).mean())
