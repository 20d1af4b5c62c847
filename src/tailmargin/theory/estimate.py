"""The one estimator of errors: from scores of examples that the model did not see, whichever model gave them.

An example's *lead* is its own score less its best rival's, and a class's error is the chance of a negative lead. Five
examples say little about that, so a class borrows from the others: its spread is drawn towards theirs, and its mean
towards a trend in its size. The constants were chosen on the development seeds of `scripts/validate`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.linalg import blocks
from tailmargin.theory.evidence import Evidence

_Z = float(ndtri(0.95))
_GRID = (np.arange(200) + 0.5) / 200
_SMOOTHING = 1.6
_SPREAD_PRIOR = 6.0  # examples that the other classes' spread counts as
_BETWEEN = 0.4  # how far classes lie from the trend, in spreads
_FAR = 2.0  # spreads
_DEPENDENCE = 2.1  # held-out examples train each other, so their mean varies this much more than an independent one
_TREND = -1.0  # the usual slope of the mean lead, in spreads, against scarcity
_PRIOR = 6.0  # examples that the borrowed knowledge counts as
_MOST_EVIDENCE = 80  # examples; held-out scores are not the model's, and no sample size removes that


def scarcity(counts: Array) -> Array:
    """The power of a class's size in which the probit of its error is close to linear."""
    return np.asarray(counts, dtype=float) ** -0.35


def trials_of(counts: Array) -> Array:
    """How many examples' worth is known of a class's error."""
    return 1 / (1 / (counts + _PRIOR) + 1 / _MOST_EVIDENCE)


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedErrors(Errors):
    """Errors to expect. Each class's true error is uncertain as a share of `trials` examples would be; 0 is unknown."""

    trials: Array

    @classmethod
    def of(cls, errors: Array, mistakes: Array, counts: Array, trials: Array) -> "EstimatedErrors":
        """Each row of `mistakes` says how that class's error is shared between the others."""
        errors, mistakes = np.clip(errors, 1e-6, 1 - 1e-6), (mistakes + 1e-12) * (1 - np.eye(len(errors)))
        return cls(np.diag(1 - errors) + mistakes * (errors / mistakes.sum(axis=1))[:, None], counts, trials)

    @property
    def interval(self) -> Array:
        """The ends of a 90% interval for each class's error, (c, 2)."""
        return np.where(self.trials[:, None] > 0, _wilson(self.class_error, np.maximum(self.trials, 1)), [0.0, 1.0])

    @cached_property
    def _below(self) -> Array:
        """The chance that each class's error is below each point of the grid, from a beta distribution."""
        errors, trials = self.class_error[:, None], np.maximum(self.trials, 2)[:, None]
        return betainc(errors * trials, (1 - errors) * trials, _GRID)

    @property
    def worst_class_error(self) -> float:
        """The mean of the maximum, which is above the maximum of the means: some class will be unlucky."""
        top = self.class_error.argmax()
        return min(1.0, float(self.class_error[top] + (self._below[top] - self._below.prod(axis=0)).mean()))

    def band(self, metric: str) -> tuple[float, float]:
        """A 90% interval for `worst_class_error` or `balanced_error`."""
        middle, errors = getattr(self, metric), self.class_error
        if metric == "worst_class_error":
            low, high = np.interp([0.05, 0.95], np.r_[0, self._below.prod(axis=0), 1], np.r_[0, _GRID, 1])
            high = max(high, self.interval[:, 1].max())  # a beta is too sure of an error near 0
        else:
            deviations = np.sqrt(errors * (1 - errors) / np.maximum(self.trials, 2))
            # The second term is the miss that all classes share.
            half = _Z * np.sqrt((deviations**2).mean() / len(errors) + (0.15 * deviations.mean()) ** 2)
            low, high = middle - half, middle + half
        return float(np.clip(low, 0, middle)), float(np.clip(high, middle, 1))

    def to_dict(self) -> dict[str, Any]:
        bands = {f"{metric}_interval": list(self.band(metric)) for metric in ("worst_class_error", "balanced_error")}
        return {**super().to_dict(), "interval": self.interval.tolist(), **bands}


class HeldOut:
    """`scores` (N, c), before offsets, of distinct examples that the model did not see.

    `pessimism` is how much better the model's leads are than these, in spreads. Where rows come in groups, each class
    has only so many `independent` examples.
    """

    def __init__(self, scores: Array, labels: Array, pessimism: float = 0.0, independent: Array | None = None) -> None:
        self.scores, self.labels, self.counts, self.pessimism = scores, labels, np.bincount(labels), pessimism
        self.independent = self.counts if independent is None else independent
        self.unknown = self.independent.max() == 1

    def with_scores(self, scores: Array) -> "HeldOut":
        return HeldOut(scores, self.labels, self.pessimism, self.independent)

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self.scores, self.labels, 1.0)

    @property
    def level(self) -> Array:
        return self.evidence.level * self.evidence.unit if self.counts.max() > 1 else np.zeros(len(self.counts))

    def errors(self, offsets: Array, optimism: float = 0.0) -> EstimatedErrors:
        n, labels, c = self.counts, self.labels, len(self.counts)
        trials = np.where(self.independent > 1, trials_of(self.independent), 0)
        if self.unknown:
            return EstimatedErrors(np.full((c, c), 1 / c), n, trials)
        leads = self.leads(offsets)
        means = self._means(leads)
        residuals = leads - means[labels]
        variances = self._means(residuals**2)
        spreads = self._spreads(variances)
        luck, doubt = self._luck(self._level_leads / spreads)
        # A large class keeps the shape of its leads, and a small one becomes Gaussian.
        blur = np.minimum(_SMOOTHING * n**-0.3, 1)
        shapes = residuals * np.sqrt((1 - blur**2) / np.maximum(variances, 1e-12 * spreads**2))[labels]
        centres = means / spreads - luck + self.pessimism - optimism
        errors = self._means(ndtr(-(centres[labels] + shapes) / np.sqrt(blur**2 + doubt)[labels]))
        return EstimatedErrors.of(errors, self.evidence.confusion(offsets / self.evidence.unit)[0], n, trials)

    def _means(self, values: Array) -> Array:
        return np.bincount(self.labels, values) / self.counts

    def leads(self, offsets: Array) -> Array:
        leads = np.empty(len(self.labels))
        for rows in blocks(len(leads), 4096):
            shifted, own = self.scores[rows] - offsets, (np.arange(rows.stop - rows.start), self.labels[rows])
            scores, shifted[own] = shifted[own], -np.inf
            leads[rows] = scores - shifted.max(axis=1)
        return leads

    @cached_property
    def _level_leads(self) -> Array:
        """Classes are compared at the level offsets, where no adjustment favours one of them."""
        return self._means(self.leads(self.level))

    def _spreads(self, variances: Array) -> Array:
        """A class whose score is noisy on everyone's examples is expected to be so on its own."""
        n, noise = self.counts, self.evidence.noise
        weights = (n - 1) / (n + 9)
        typical = np.average(variances * n / np.maximum(n - 1, 1) / noise, weights=weights) * noise
        pooled = (variances * n + _SPREAD_PRIOR * typical) / (n - 1 + _SPREAD_PRIOR)
        return np.maximum(np.sqrt(pooled), 1e-3 * self.evidence.unit)

    def _luck(self, leads: Array) -> tuple[Array, Array]:
        """How much of each class's mean lead is put down to its sample, and the variance that remains."""
        noise, x = _DEPENDENCE / self.independent, scarcity(self.counts)
        weights = 1 / (noise + _BETWEEN**2)
        # A class that is far easier than the rest, as one that a single column gives away, says nothing of them.
        leads = np.minimum(leads, np.quantile(leads, 0.3) + _FAR)
        x, leads = (values - np.average(values, weights=weights) for values in (x, leads))
        # The level offsets make two classes' errors equal, so the trend only shows among several.
        usual = _TREND * min(1.0, 1.25 - 2.5 / len(x))
        slope = ((weights * x * leads).sum() + usual) / ((weights * x**2).sum() + 1)
        return (leads - slope * x) * noise * weights, noise * (1 - noise * weights)


def _wilson(share: Array, trials: Array) -> Array:
    """Wilson's 90% interval for a share of successes. It reaches 0 or 1 where less than one trial is in question."""
    weight = _Z**2 / trials
    centre, half = share + weight / 2, np.sqrt(weight * (share * (1 - share) + weight / 4))
    low, high = (centre - half) / (1 + weight), (centre + half) / (1 + weight)
    return np.column_stack([np.where(share * trials < 1, 0, low), np.where((1 - share) * trials < 1, 1, high)])
