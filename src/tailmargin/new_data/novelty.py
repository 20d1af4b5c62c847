"""How unlike every class a row is.

Two signs of that are added: a long distance to the nearest training example, and a low top score. The sum is ranked
among those of the held-out examples. The classes count equally there, or the rare ones would be what is rejected.

In an embedding, a row's length says less than its direction. So for wide features, the least angle to a training
example takes half of the distance's place. A model that keeps no examples measures both to the means of their clusters.

Held-out examples differ from ordinary new rows in three ways, and each is allowed for. One of a small class has lost
much of that class. One that was fine-tuned on lies too near its classmates. One that was chosen is unusual itself.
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
from tailmargin.new_data.reference import NO_DIRECTION, Reference, are_blank

_OUTLYING = 0.02  # the share of the held-out values at each end that is drawn in before their spread is measured
_SLACK = 0.1  # standard deviations by which the final model may move every example's signs at once
# Held out, an example of a class of n seems more remote than a new row by about this many standard deviations over n.
_COST_OF_HOLDING_OUT = 1.15
# A blank row, such as a text with no known word, is near every short one. It is novel unless this share of the examples
# are blank too.
_USUAL_BLANKS = 0.05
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
    `of_reference` (m,) is the novelty of the reference's own examples, each compared with those outside its group, and
    `sums_of_reference` (m,) their summed signs.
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
        labels = record.labels[positions]
        is_blank = _have_no_direction(remoteness, len(labels))
        self._of_blanks = float(weights @ is_blank < _USUAL_BLANKS)
        if is_blank.any():
            remoteness[1] = np.where(is_blank, np.median(remoteness[1]), remoteness[1])
        if reference.spared is not None:
            remoteness = [_as_if_spared(each, reference.spared, labels) for each in remoteness]
        values = [self._weakness(record.scores[positions]), *remoteness]
        self._signs = [_Sign.of(each, weights) for each in values]
        sums = self._summed(values)
        if reference.stand_ins is not None:
            sums = reference.stand_ins.sums
        elif reference.allow_for_size and remoteness:
            sums = sums - _COST_OF_HOLDING_OUT / record.independent[labels]
        self.sums_of_reference = sums
        self._ranking = Ranking(sums, weights)
        self.of_reference = self._ranked(sums, matches, is_blank)
        self.most_of_reference = self._ranked(sums + _SLACK, matches, is_blank)

    def __call__(self, points: Any, scores: Array) -> tuple[Array, Array]:
        """Return the novelty (n,) of rows with these scaled features (n, d) and `scores` (n, c), and their matches.

        A row's match is the position of an equal point in the reference, or -1. A row that has one has a novelty of 0.
        """
        remoteness, matches = self._remoteness(points, len(scores))
        sums = self._summed([self._weakness(scores), *remoteness])
        return self._ranked(sums, matches, _have_no_direction(remoteness, len(scores))), matches

    def sums(self, points: Any, scores: Array) -> Array:
        """Return the rows' summed signs (n,), whose ranks are their novelty."""
        return self._summed([self._weakness(scores), *self._remoteness(points, len(scores))[0]])

    def _ranked(self, sums: Array, matches: Array, is_blank: Array) -> Array:
        return np.select([is_blank, matches < 0], [self._of_blanks, self._ranking.shares_below(sums)], 0.0)

    def _weakness(self, scores: Array) -> Array:
        scores = scores - self._offsets
        return scores.mean(axis=1) - scores.max(axis=1)

    def _remoteness(self, points: Any, count: int, groups: Array | None = None) -> tuple[list[Array], Array]:
        """Return `count` rows' distances in each view, and their matches. The reference's own come with `groups`."""
        if self._points is None:
            return [], np.full(count, -1)
        found = [nearest_row(own, kept, groups) for own, kept in zip(self._views_of(points), self._views)]
        nearest, distances = found[0]
        angles = [np.where(are_blank(points, self._origin), NO_DIRECTION, each) for _, each in found[1:]]
        return [distances, *angles], np.where(distances <= self._rounding, nearest, -1)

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


def _have_no_direction(remoteness: list[Array], count: int) -> Array:
    """Return a mask of the blank ones among so many rows, which only wide features can have."""
    return remoteness[1] >= NO_DIRECTION if len(remoteness) == 2 else np.zeros(count, dtype=bool)


def _as_if_spared(distances: Array, spared: Array, labels: Array) -> Array:
    """Return the examples' `distances` (m,), stretched until they match their classmates' of the mask `spared` (m,)."""
    trained_means = np.bincount(labels, distances * ~spared) / np.maximum(np.bincount(labels, ~spared), 1)
    ratio = distances[spared].sum() / (trained_means[labels[spared]].sum() or 1.0)
    return np.where(spared, distances, max(ratio, 1) * distances)
