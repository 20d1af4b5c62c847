"""How unlike every class a row is.

Two signs of that are added: a long distance to the nearest training example, and a low top score. The sum is ranked
among those of the held-out examples. The classes count equally there, or the rare ones would be what is rejected.

In an embedding, a row's length says less than its direction. So for wide features, the least angle to a training
example takes half of the distance's place. A model that keeps no examples measures both to the means of their clusters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import scaled_rows
from tailmargin.geometry.neighbours import nearest_row
from tailmargin.geometry.scaling import WIDE
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.margin.kernels import squared_norms
from tailmargin.new_data.ranking import Ranking
from tailmargin.new_data.reference import Reference

_OUTLYING = 0.02  # the share of the held-out values at each end that is drawn in before their spread is measured
_SLACK = 0.1  # standard deviations by which the final model may move every example's signs at once
_SAME_ROW = 1e-5  # of the examples' typical distance from the first, within which two rows differ only by rounding


@dataclass(frozen=True)
class _Sign:
    """How one sign of novelty is spread over the held-out examples."""

    least: float
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: Array, weights: Array) -> "_Sign":
        ends = np.quantile(values, [_OUTLYING, 1 - _OUTLYING], weights=weights, method="inverted_cdf")
        drawn_in = np.clip(values, *ends)
        mean = weights @ drawn_in
        deviation = np.sqrt(weights @ (drawn_in - mean) ** 2)
        # In a table of a few categories, every example may be at the same distance.
        return cls(values.min(), mean, max(deviation, 0.01 * abs(mean)) or 1.0)

    def standardised(self, values: Array) -> Array:
        """Return the `values` (n,) in standard deviations.

        They stop at the least that was seen. A linear model gives a far row a huge score, which must not excuse it.
        """
        return (np.maximum(values, self.least) - self.mean) / self.deviation


class Novelty:
    """Judges rows for a model with this held-out `record` and `reference`. All scores here are before any offsets.

    `origin` (1, d) is where a row of zeros lies among the scaled features.
    `of_reference` (m,) is the novelty of the reference's own examples, each compared with those outside its group.
    `most_of_reference` (m,) is what it might be under the final model, whose scores are not quite the held-out ones.
    """

    def __init__(self, record: HeldOutRecord, reference: Reference, origin: Any) -> None:
        positions = reference.positions
        groups = record.groups[positions]
        summary = reference.summary
        self._points = reference.points if np.ptp(groups) else None
        self._origin = origin
        self._views = [] if self._points is None else self._views_of(self._points)
        self._offsets = record.held_out.balancing_offsets

        weights = record.weights(record.standing, positions)
        if summary is None:
            remoteness, matches = self._remoteness(self._points, len(positions), groups)
        else:
            remoteness, matches = list(summary.remoteness), summary.matches
        values = [self._weakness(record.scores[positions]), *remoteness]
        self._signs = [_Sign.of(each, weights) for each in values]
        sums = self._summed(values)
        self._ranking = Ranking(sums, weights)
        self.of_reference = self._ranked(sums, matches)
        self.most_of_reference = self._ranked(sums + _SLACK, matches)

    def __call__(self, points: Any, scores: Array) -> tuple[Array, Array]:
        """Return the novelty (n,) of rows with these scaled features (n, d) and `scores` (n, c), and their matches.

        A row's match is the position of an equal point in the reference, or -1. A row that has one has a novelty of 0.
        """
        remoteness, matches = self._remoteness(points, len(scores))
        return self._ranked(self._summed([self._weakness(scores), *remoteness]), matches), matches

    def _ranked(self, sums: Array, matches: Array) -> Array:
        return np.where(matches < 0, self._ranking.shares_below(sums), 0.0)

    def _weakness(self, scores: Array) -> Array:
        scores = scores - self._offsets
        return scores.mean(axis=1) - scores.max(axis=1)

    def _remoteness(self, points: Any, count: int, groups: Array | None = None) -> tuple[list[Array], Array]:
        """Return `count` rows' distances in each view, and their matches. The reference's own come with `groups`."""
        if self._points is None:
            return [], np.full(count, -1)
        found = [nearest_row(own, kept, groups) for own, kept in zip(self._views_of(points), self._views)]
        nearest, distances = found[0]
        return [each for _, each in found], np.where(distances <= self._rounding, nearest, -1)

    @cached_property
    def _rounding(self) -> float:
        """The distance within which two rows count as equal."""
        assert self._points is not None
        distances = nearest_row(self._points, self._points[:1])[1]
        return _SAME_ROW * float(np.median(distances) or distances.mean())

    def _views_of(self, points: Any) -> list[Any]:
        """Return the `points` (n, d), and wide ones also at a length of 1. Sparse ones were never centred."""
        if points.shape[1] < WIDE:
            return [points]
        moved = points.astype(float) if sparse.issparse(points) else points - self._origin
        return [points, scaled_rows(moved, 1 / np.sqrt(squared_norms(moved)).clip(1e-12))]

    def _summed(self, values: list[Array]) -> Array:
        weakness, *remoteness = (sign.standardised(each) for sign, each in zip(self._signs, values))
        return weakness + np.mean(remoteness, axis=0) if remoteness else weakness
