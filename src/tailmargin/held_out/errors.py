"""Errors to expect on new data, with their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, ndtri

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.flaws.grouping import Grouping
from tailmargin.held_out.borrowing import PRIOR_EXAMPLES

_Z = float(ndtri(0.95))  # for a two-sided 90% interval
_GRID = (np.arange(200) + 0.5) / 200  # the error rates over which distributions are integrated
_PROBIT_FLOOR = 1e-4
_MOST_TRIALS = 80  # held-out scores are not quite the final model's, and no sample size removes that difference
_SHARED_ERROR = 0.4  # the part of a class's standard error that all classes share, so that averaging cannot remove it


def probit(errors: Array) -> Array:
    """Return the standard normal quantiles of error rates, kept finite at 0 and 1."""
    return ndtri(_PROBIT_FLOOR + (1 - 2 * _PROBIT_FLOOR) * np.clip(errors, 0, 1))


def effective_trials(counts: Array) -> Array:
    """Return for each class (c,) how many test examples would measure its error as well as `counts` held-out ones."""
    return 1 / (1 / (counts + PRIOR_EXAMPLES) + 1 / _MOST_TRIALS)


def examples_for(trials: Array) -> Array:
    """Return the numbers of held-out examples (c,) that have these `effective_trials` (c,)."""
    with np.errstate(divide="ignore"):
        return np.rint(1 / np.maximum(1 / trials - 1 / _MOST_TRIALS, 0) - PRIOR_EXAMPLES).clip(0)


def wilson_interval(share: Array, trials: Array) -> Array:
    """Return Wilson's 90% intervals (c, 2) for shares of successes (c,) in so many `trials` (c,).

    An interval reaches 0 or 1 where less than one trial separates the share from it.
    """
    weight = _Z**2 / trials
    centre = share + weight / 2
    half_width = np.sqrt(weight * (share * (1 - share) + weight / 4))
    low = np.where(share * trials < 1, 0, (centre - half_width) / (1 + weight))
    high = np.where((1 - share) * trials < 1, 1, (centre + half_width) / (1 + weight))
    return np.column_stack([low, high])


def _covering(first: Array, second: Array) -> Array:
    """Return the intervals (..., 2) that cover both of these."""
    return np.stack([np.minimum(first, second)[..., 0], np.maximum(first, second)[..., 1]], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedErrors(Errors):
    """The errors to expect on new data. It has all that `Errors` has, and says how uncertain they are.

    Its `worst_class_error` is above the largest `class_error`, since some class will be unlucky. `band(metric)` gives
    the ends of a 90% interval for "worst_class_error" or "balanced_error".

    Attributes
    ----------
    interval : array of shape (c, 2)
        The ends of a 90% interval for each class's error.
    trials : array of shape (c,)
        Each class's error is as uncertain as if it had been measured on so many examples. At 0 it is unknown.
    other_reading : EstimatedErrors or None
        Where groups of rows may be subjects or kinds that new data has too, the errors in the second case. The
        intervals then cover both.
    doubt : array of shape (c,), or 0
        A further variance, as a share of a single trial's, for a class that may be unlike those that it borrows from.
        Few are, so it widens the intervals and leaves the expected worst class alone.
    """

    trials: Array
    other_reading: "EstimatedErrors | None" = None
    doubt: Array | float = 0.0

    @classmethod
    def of(cls, class_error: Array, confusion: Array, counts: Array, trials: Array) -> "EstimatedErrors":
        """Return these class errors (c,), each shared between the other classes as in its row of `confusion` (c, c)."""
        class_error = np.clip(class_error, 1e-6, 1 - 1e-6)
        mistakes = (confusion + 1e-12) * (1 - np.eye(len(class_error)))
        rescaled = mistakes * (class_error / mistakes.sum(axis=1))[:, None]
        return cls(np.diag(1 - class_error) + rescaled, counts, trials)

    def moved_to(self, class_error: Array, confusion: Array) -> "EstimatedErrors":
        """Return other errors, as `of` takes them, that are as uncertain as these."""
        return replace(self, confusion=self.of(class_error, confusion, self.counts, self.trials).confusion)

    @property
    def _doubted_trials(self) -> Array:
        return self.trials / (1 + self.trials * self.doubt)

    @property
    def interval(self) -> Array:
        """The ends of a 90% interval for each class's error, (c, 2).

        Holding out one of two or three examples weakens a class so much that its estimate may be far too high. So the
        interval of a class of two starts at 0, and the lower end returns to its place by five.
        """
        intervals = wilson_interval(self.class_error, np.maximum(self._doubted_trials, 1))
        intervals[:, 0] *= np.interp(self.counts, (2, 5), (0, 1))
        if self.other_reading is not None:
            intervals = _covering(intervals, self.other_reading.interval)
        return np.where(self.trials[:, None] > 0, intervals, [0.0, 1.0])

    @cached_property
    def _cumulative(self) -> Array:
        """The chance (c, grid) that each class's true error is below each point of the grid, under a beta law."""
        errors = self.class_error[:, None]
        trials = np.maximum(self.trials, 2)[:, None]
        return betainc(errors * trials, (1 - errors) * trials, _GRID)

    @property
    def worst_class_error(self) -> float:
        """The expected maximum of the true errors. It is above the largest `class_error`, since each is uncertain."""
        largest = self.class_error.argmax()
        # An expectation is the area above a distribution function, and the maximum's is the product of them all.
        excess = (self._cumulative[largest] - self._cumulative.prod(axis=0)).mean()
        return min(1.0, float(self.class_error[largest] + excess))

    def band(self, metric: str) -> tuple[float, float]:
        """Return a 90% interval for "worst_class_error" or "balanced_error"."""
        middle = getattr(self, metric)
        low, high = self._worst_class_band() if metric == "worst_class_error" else self._balanced_band()
        if self.other_reading is not None:
            low, high = _covering(np.array([low, high]), np.array(self.other_reading.band(metric)))
        return float(np.clip(low, 0, middle)), float(np.clip(high, middle, 1))

    @cached_property
    def _standard_errors(self) -> Array:
        """The standard error (c,) of each class's error."""
        return np.sqrt(self.class_error * (1 - self.class_error) / np.maximum(self._doubted_trials, 2))

    def _worst_class_band(self) -> tuple[float, float]:
        of_maximum = self._cumulative.prod(axis=0)
        ends = np.interp([0.05, 0.95], np.r_[0, of_maximum, 1], np.r_[0, _GRID, 1])
        middle = self.worst_class_error
        shared = _Z * _SHARED_ERROR * self._standard_errors[self.class_error.argmax()]
        below, above = np.hypot(ends - middle, shared)
        if not self.trials.all():  # a class of unknown error may be the best of all
            below = max(below, middle - self.interval[:, 0].max())
        # A beta law is too sure of an error near 0, so the band reaches at least as high as any class's interval.
        return middle - below, max(middle + above, self.interval[:, 1].max())

    def _balanced_band(self) -> tuple[float, float]:
        """Return Wilson's interval for as many trials as would give the balanced error its variance."""
        standard_errors = self._standard_errors
        variance = (standard_errors**2).mean() / len(standard_errors) + (_SHARED_ERROR * standard_errors.mean()) ** 2
        error = np.array([self.balanced_error])
        low, high = wilson_interval(error, error * (1 - error) / variance)[0]
        return low, high

    def reordered(self, order: Array) -> "EstimatedErrors":
        """Return the same errors with the classes renumbered, so that class `k` is the present class `order[k]`."""
        other = None if self.other_reading is None else self.other_reading.reordered(order)
        confusion, doubt = self.confusion[np.ix_(order, order)], np.broadcast_to(self.doubt, self.trials.shape)[order]
        return EstimatedErrors(confusion, self.counts[order], self.trials[order], other, doubt)

    def given(self, grouping: Grouping, by_rows: Callable[[], "EstimatedErrors"] | None = None) -> "EstimatedErrors":
        """Return these errors of held-out groups, as uncertain as their `grouping` leaves them.

        `by_rows` estimates the errors with single rows held out. It is called only if the groups are in doubt.
        """
        errors = replace(self, trials=self.trials / (1 + self.trials / grouping.most_trials))
        return errors.beside(by_rows() if by_rows and grouping.in_doubt else None)

    def beside(self, other_reading: "EstimatedErrors | None") -> "EstimatedErrors":
        """Return the same errors, with intervals that cover any `other_reading` too."""
        return replace(self, other_reading=other_reading and replace(other_reading, counts=self.counts))

    def to_dict(self) -> dict[str, Any]:
        bands = {f"{metric}_interval": list(self.band(metric)) for metric in ("worst_class_error", "balanced_error")}
        return {**super().to_dict(), "interval": self.interval.tolist(), **bands}
