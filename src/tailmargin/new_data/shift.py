"""Tests of whether something happens more or less often in a batch than among the training examples.

An *event* is something that is true of a row or not, such as that a column is below its training median. Its two
rates are compared by the likelihood ratio, which stays sound for rare events and few examples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, rel_entr

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING, weighted_means
from tailmargin.tables.kinds import CATEGORY, DATE

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns

_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)  # the quantiles of a feature that the batch is compared at
_ROUNDING = 0.01  # of the least step between a feature's quantiles, within which a value may be on either side of one


@dataclass(frozen=True, eq=False)
class Marginals:
    """k values `cuts` (d, k) in each feature's range, and each class's `shares` (c, d, k) that are at most those."""

    cuts: Array
    shares: Array

    @classmethod
    def of(cls, points: Array, labels: Array, copies: Array, rows_a_cut: int = 1) -> "Marginals":
        """Return those of `points` (m, d) with these `labels` and `copies` (m,), which include every class.

        The cuts run from just below the least value up to the largest. Each is the mean of `rows_a_cut` neighbours.
        """
        ordered = np.sort(points.T)
        starts = [round(level * (len(points) - rows_a_cut)) for level in _LEVELS]
        cuts = [ordered[:, at : at + rows_a_cut].mean(axis=1, dtype=float).astype(points.dtype) for at in starts]
        cuts.insert(0, np.nextafter(cuts[0], -np.inf))
        shares = [weighted_means((points <= at).astype(np.float32), labels, copies) for at in cuts]
        return cls(np.stack(cuts, axis=-1), np.stack(shares, axis=-1))

    @cached_property
    def rounding(self) -> Array:
        """How far (d,) each feature's values may move by being stored in another precision."""
        steps = np.diff(self.cuts[:, 1:], axis=1)
        steps = np.where(steps > 0, steps, np.inf).min(axis=1)
        return _ROUNDING * np.where(np.isfinite(steps), steps, 1e-3 * np.abs(self.cuts[:, -1]))

    @property
    def above_least(self) -> Array:
        """Each class's share (c, d) of the rows that are above a feature's least value, as a category's own are."""
        return 1 - self.shares[:, :, 1].astype(float)


@dataclass(frozen=True, eq=False)
class Layout:
    """What is known of the features as a table's columns.

    `is_date` (d,) marks those of dates, which move as time passes. `categories` has for each such column the indices
    of the features of its common categories. A rare one is in the training set by luck, and stands for new ones.
    """

    is_date: Array
    categories: list[Array]

    @classmethod
    def of(cls, columns: "Columns | None", marginals: Marginals, counts: Array) -> "Layout":
        """Return that of the features with these `marginals`, for classes of these sizes (c,) in training."""
        is_date = np.zeros(len(marginals.cuts), dtype=bool)
        if columns is None:
            return cls(is_date, [])
        start = len(is_date) - len(columns.kinds)
        is_date[start:] = columns.kinds == DATE
        is_common = counts @ marginals.above_least > FEWEST_SHARING + 0.5
        blocks = np.split(np.arange(start, len(is_date)), columns.feature_starts[1:])
        common = [block[is_common[block]] for block, each in zip(blocks, columns.used) if each.kind == CATEGORY]
        return cls(is_date, [features for features in common if len(features)])


@dataclass(frozen=True, eq=False)
class Comparison:
    """A batch beside the reference's examples, which have these `weights` (m,), summing to 1.

    The two sizes are how many independent rows each side is worth.
    """

    weights: Array
    reference_size: float
    batch_size: float

    @property
    def size(self) -> float:
        """How many rows would measure a rate as well as the two sides measure the difference of theirs."""
        return 1 / (1 / self.reference_size + 1 / self.batch_size)

    def gaps(self, in_reference: Array, in_batch: Array, false_alarms: float) -> Array:
        """Return how much more often (k,) each of k events happens in the batch, or 0 where chance explains that.

        The events are masks (m, k) and (n, k). `false_alarms` bounds the chance that any gap is wrongly not 0.
        """
        return self._rate_gaps(self.weights @ in_reference, in_batch.mean(axis=0), false_alarms)

    def feature_gaps(
        self, marginals: Marginals, labels: Array, batch: Array, layout: Layout, false_alarms: float
    ) -> Array:
        """Return how far (d,) each feature of the `batch` (n, d) has moved from the examples with these `labels` (m,).

        That is the largest share of the rows that has crossed one of its quantiles, or that has left its column's
        common categories. It is 0 where chance or rounding explains it.
        """
        each = false_alarms / (len(_LEVELS) + 2)
        class_weights = np.bincount(labels, self.weights)
        gaps = np.zeros(batch.shape[1])
        for usual, at in zip(np.tensordot(class_weights, marginals.shares, axes=1).T, marginals.cuts.T):
            least, most = ((batch <= at + side * marginals.rounding).mean(axis=0) for side in (-1, 1))
            gaps = np.maximum(gaps, np.abs(self._rate_gaps(usual, np.clip(usual, least, most), each)))

        for features in layout.categories:
            usual = class_weights @ marginals.above_least[:, features].sum(axis=1, keepdims=True)
            found = (batch[:, features] > marginals.cuts[features, 1] + marginals.rounding[features]).any(axis=1)
            lost = -self._rate_gaps(usual, found[:, None].mean(axis=0), each / len(layout.categories))
            gaps[features] = np.maximum(gaps[features], lost)
        return np.where(layout.is_date, 0.0, gaps)

    def _rate_gaps(self, usual: Array, found: Array, false_alarms: float) -> Array:
        usual = np.clip(usual, 0, 1)
        pooled = (self.reference_size * usual + self.batch_size * found) / (self.reference_size + self.batch_size)
        log_ratio = self.reference_size * _divergence(usual, pooled) + self.batch_size * _divergence(found, pooled)
        return np.where(2 * log_ratio > chdtri(1, false_alarms / len(found)), found - usual, 0.0)


def _divergence(rates: Array, others: Array) -> Array:
    """Return the Kullback-Leibler divergences (k,) between events with these two chances."""
    others = np.clip(others, 1e-12, 1 - 1e-12)
    return rel_entr(rates, others) + rel_entr(1 - rates, 1 - others)
