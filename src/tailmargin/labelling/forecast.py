"""The errors that more examples would bring, and which classes to get them for.

The probit of the error is close to linear in the classes' mean `scarcity`. The constants were chosen on the development
seeds of `scripts/measure forecasts`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tailmargin.auto.fit import Fit
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.flaws.grouping import groups_per_class
from tailmargin.held_out.borrowing import SCARCITY_POWER, scarcity
from tailmargin.held_out.errors import EstimatedErrors, effective_trials, probit
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.sampling import drawn_groups

TRUSTED_GROWTH = 4  # times the data; forecasts were checked this far
FURTHEST_GROWTH = 100
_SUBSAMPLES = 6  # at each size, for data of under 2,000 rows
_OWN_SHARE = 0.15  # offsets spread the rest of a class's gain over all classes
_LEAST_DIFFICULTY = 0.02  # so that a class with no errors so far still gets some labels of a large budget


@dataclass(frozen=True, eq=False)
class Forecast:
    """A learning curve through the errors `now`.

    `difficulty` (c,) has the class errors at the balancing offsets, which favour no class. `slope` is that of the
    error's probit against scarcity. Each row of a class counts as the share `independence` (c,) of an independent one.
    """

    now: EstimatedErrors
    difficulty: Array
    slope: float
    independence: Array | float = 1.0

    @classmethod
    def of(cls, fit: Fit) -> "Forecast":
        difficulty = estimate_errors(fit.held_out, fit.held_out.balancing_offsets).class_error
        guessing = np.array(1 - 1 / len(difficulty))
        learnt = max(float(probit(guessing) - probit(difficulty.mean())), 0.0)
        measured = _measured_slope(fit.tuner)
        # The measured slope is noisy. It is steadied by the usual one, which is the distance from guessing.
        slope = learnt if measured is None else (max(measured, 0.0) + learnt) / 2
        return cls(fit.errors, difficulty, slope, fit.held_out.independent / fit.errors.counts)

    @property
    def trusted_budget(self) -> int:
        """The most new labels for which forecasts were checked."""
        return int(self.now.counts.sum()) * (TRUSTED_GROWTH - 1)

    def at(self, counts: Array) -> EstimatedErrors:
        """Return the errors to expect with classes of these sizes (c,)."""
        now = self.now
        change = scarcity(counts * self.independence) - scarcity(now.counts * self.independence)
        shift = self.slope * (_OWN_SHARE * change + (1 - _OWN_SHARE) * change.mean())
        # Examples that are only planned narrow the interval less than real ones would.
        known_counts = np.minimum(counts, np.sqrt(counts.astype(float) * now.counts)) * self.independence
        trials = np.where(np.rint(counts * self.independence) > 1, effective_trials(known_counts), 0)
        return EstimatedErrors.of(ndtr(probit(now.class_error) + shift), now.confusion, counts, trials)

    def is_trusted(self, counts: Array) -> bool:
        """Return whether forecasts were checked as far from the present size as these `counts` are."""
        return bool(1 / TRUSTED_GROWTH <= counts.sum() / self.now.counts.sum() <= TRUSTED_GROWTH)

    def plan(self, budget: int) -> Array:
        """Return how many of `budget` new labels each class gets, (c,).

        Each label goes where `difficulty·scarcity` falls most, so to classes that are small or hard.
        """
        present = self.now.counts
        weights = np.maximum(self.difficulty, _LEAST_DIFFICULTY)
        # One more label gains equally in all classes when their sizes are in these proportions.
        proportions = (weights / weights.min()) ** (1 / (1 + SCARCITY_POWER))
        low = 0.0
        high = float(present.max() + budget + 1)
        for _ in range(100):  # bisection for the largest multiple of the proportions that the budget allows
            middle = (low + high) / 2
            if np.maximum(np.floor(middle * proportions) - present, 0).sum() > budget:
                high = middle
            else:
                low = middle
        counts = np.maximum(np.floor(low * proportions).astype(np.int64), present)
        for _ in range(budget - int((counts - present).sum())):  # rounding leaves a few labels over
            counts[np.argmin((counts + 1) / proportions)] += 1
        return counts - present

    def planned(self, budget: int) -> EstimatedErrors:
        """Return the errors to expect after `budget` new labels, shared as `plan` says."""
        return self.at(self.now.counts + self.plan(budget))

    def budget_for(self, target: float) -> int | None:
        """Return the fewest planned labels that bring the worst class to `target`, or None beyond `FURTHEST_GROWTH`."""
        if self.now.worst_class_error <= target:
            return 0
        too_few = -1
        enough = int(self.now.counts.sum()) * (FURTHEST_GROWTH - 1)
        if self.planned(enough).worst_class_error > target:
            return None
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.planned(middle).worst_class_error <= target:
                enough = middle
            else:
                too_few = middle
        return enough


def _measured_slope(tuner: Tuner) -> float | None:
    """Return the slope that shows on training with a half and a quarter of each class, and testing on the rest.

    It is None if too few classes can be subsampled.
    """
    labels = tuner.labels
    counts = np.bincount(labels) if tuner.groups is None else groups_per_class(labels, tuner.groups)
    is_tested = counts > 2
    if is_tested.sum() < 2:
        return None
    rng = np.random.default_rng(tuner.options.seed)
    sizes = [np.maximum(counts - 1, 1)]
    errors = [_balanced_error(tuner.best.assessment.held_out.scores, labels, is_tested)]
    for share in (0.5, 0.25):
        sizes.append(np.minimum(np.maximum((counts * share).round(), 2), counts))
        left_out = np.rint((1 - sizes[-1] / counts) * np.bincount(labels))
        subsample_errors = []
        for _ in range(_SUBSAMPLES if len(labels) < 2000 else 2):
            kept = ~drawn_groups(labels, tuner.groups, left_out, rng)
            subsample_errors.append(_balanced_error(tuner.scores_of_the_rest(kept), labels[~kept], is_tested))
        errors.append(float(np.mean(subsample_errors)))
    x = np.array([scarcity(each).mean() for each in sizes])
    x -= x.mean()
    slope = float(x @ probit(np.array(errors)) / (x @ x + 1e-4))
    return slope if np.isfinite(slope) else None


def _balanced_error(scores: Array, labels: Array, is_tested: Array) -> float:
    """Return the balanced error at the balancing offsets, between the classes in the mask `is_tested` (c,).

    It is NaN if fewer than two of them have examples.
    """
    is_tested = is_tested & (np.bincount(labels, minlength=len(is_tested)) > 0)
    if is_tested.sum() < 2:
        return np.nan
    rows = is_tested[labels]
    renumbered = (is_tested.cumsum() - 1)[labels[rows]]
    smoothed = HeldOutScores.of(scores[rows][:, is_tested], renumbered).smoothed
    return 1 - float(np.diag(smoothed.confusion(smoothed.balancing_offsets)).mean())
