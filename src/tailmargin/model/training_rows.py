"""Telling a model's own training rows in a test set, without holding them.

A row's *key* is a hash of a few of its features on a fine grid. A model that keeps its examples keeps their keys. Any
other keeps a Bloom filter of one hash, which one new row in eight passes too. Whoever knows the rest of a row could try
each value of a cell against that. So it is made from features with many values, of which many would pass. If those do
not tell the rows apart, a key is of the whole row, and the filter holds only a secret third of them. That shows how
many rows of a test set are training rows, and little about any one.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.kernels import linear_scores
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer

_SLOTS_A_KEY = 8  # of the filter, so that one new row in so many passes it
_MOST_AGREEMENT = 1 / (FEWEST_SHARING * _SLOTS_A_KEY)  # of two rows in a feature, so that five of its values would pass
_HELD_OF_WHOLE_ROWS = 1 / 3  # with which a cell of two equally likely values is guessed 65 times in 100
_KEY_FEATURES = 8
_KEY_BITS = 40  # which the features share, so that even millions of rows seldom coincide
_MOST_BITS = 14  # of one feature, whose last digits may be lost in a file
_SLACK = 1 / 32  # of a step of the grid, by which rounding may move a feature
_MOST_COINCIDING = 0.05  # of the examples. Above this, leaving out such rows would change what a test set measures
_SAMPLED_ROWS = 2000
_SAMPLED_FEATURES = 256


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The sorted `keys` of the training rows, or with `slots` above 0 their remainders by that number.

    Attributes
    ----------
    features : (k,) those that make a key. If there are none, it is made of k projections of the whole row.
    steps : (k,) the grid's, on scaled features.
    coinciding : (c,) the share of each class's examples that have another example's key, as new rows will too.
    """

    features: Array
    steps: Array
    keys: Array
    coinciding: Array
    slots: int = 0

    @classmethod
    def of(cls, held_out: HeldOutScores, reader: Reader, scorer: Scorer) -> Self | None:
        """Return the keys of the `held_out` examples, or None if they have no points or too few values to tell by."""
        examples = held_out.examples
        if examples is None or examples.points is None:
            return None
        points = examples.points
        scorer = scorer.for_reference
        varied = _varied_features(points, reader, scorer)
        for features in [varied, varied[:0]] if len(varied) else [varied]:
            values = _values(points, features, reader, scorer)
            steps = _steps(values, features, scorer)
            keys = _keys(values[examples.positions] / steps)  # which leaves out true copies
            _, sets, sizes = np.unique(keys, return_inverse=True, return_counts=True)
            known = cls(features, steps, _keys_within_slack(values / steps), held_out.class_means(sizes[sets] > 1))
            if not len(features) and (columns := reader.table_columns) is not None and columns.indicators.any():
                # Among categories, rows that coincide by chance may have been taken for copies.
                made_up = _values(_shuffled(points, columns.feature_starts), features, reader, scorer)
                chance = known.passes(_keys(made_up / steps)).mean()
                known = replace(known, coinciding=np.maximum(known.coinciding, chance))
            if np.average(known.coinciding, weights=held_out.counts) <= _MOST_COINCIDING:
                return known
        return None

    def fit_to_share(self, before: Reader, after: Reader) -> Self | None:
        """Return the filter, or None if the reader `before` gave the keys something that it lacks `after`."""
        features = self.features
        keys = self.keys
        if not len(features):
            if before.feature_count != after.feature_count:
                return None
            secret = np.random.default_rng(int.from_bytes(hashlib.sha256(keys.tobytes()).digest()))
            keys = secret.permutation(keys)[: math.ceil(_HELD_OF_WHOLE_ROWS * len(keys))]
        elif before.table_columns is not None:
            old, new = before.column_names(), after.column_names()
            if any(old[each] not in new for each in features):
                return None
            features = np.array([each - old.index(old[each]) + new.index(old[each]) for each in features])
        slots = _SLOTS_A_KEY * len(keys)
        return replace(self, features=features, keys=np.unique(keys % slots).astype(np.uint32), slots=slots)

    def is_sound(self, classes: int, width: int) -> bool:
        """Return whether the arrays, as read from a file, suit a model of so many `classes` and features."""
        have_shapes = self.steps.shape == (len(self.features) or _KEY_FEATURES,) and self.coinciding.shape == (classes,)
        has_keys = self.keys.ndim == 1 and self.keys.dtype.kind == "u" and len(self.keys) > 0 and self.slots >= 0
        return have_shapes and has_keys and bool(np.isin(self.features, np.arange(width)).all())

    @property
    def held_share(self) -> float:
        """The share of the training rows whose keys it holds."""
        return _HELD_OF_WHOLE_ROWS if self.slots and not len(self.features) else 1.0

    @property
    def chances(self) -> Array:
        """The chance (c,) that a new row of each class passes for a training row."""
        return 1 - (1 - self.held_share * self.coinciding) * (1 - (len(self.keys) / self.slots if self.slots else 0))

    def keys_of(self, features: Any, reader: Reader, scorer: Scorer) -> Array:
        """Return the keys (n,) of rows with the `reader`'s `features` (n, d)."""
        scorer = scorer.for_reference
        return _keys(_values(scorer.scaled(features), self.features, reader, scorer) / self.steps)

    def passes(self, keys: Array) -> Array:
        """Return whether each of the `keys` (n,) is one that it holds, or passes for one."""
        wanted = (keys % self.slots if self.slots else keys).astype(self.keys.dtype)
        return self.keys[np.searchsorted(self.keys, wanted) % len(self.keys)] == wanted


def _varied_features(points: Any, reader: Reader, scorer: Scorer) -> Array:
    """Return the features in which two rows agree least often, of those in which they seldom do."""
    if sparse.issparse(points):
        return np.empty(0, dtype=int)
    candidates = np.unique(np.linspace(0, points.shape[1] - 1, _SAMPLED_FEATURES).astype(int))
    if (columns := reader.table_columns) is not None:  # a few numbers may stand among thousands of categories
        numbers = points.shape[1] - len(columns.indicators) + np.flatnonzero(~columns.indicators)
        candidates = np.union1d(candidates, numbers[:_SAMPLED_FEATURES])
    values = np.sort(_values(_sampled(points), candidates, reader, scorer), axis=0)
    filled = np.count_nonzero(~np.isnan(values), axis=0)
    places = np.arange(len(values))[:, None]
    starts = np.maximum.accumulate(np.where(values == np.roll(values, 1, axis=0), 0, places))
    equal_pairs = (places - starts).sum(axis=0)
    # One more equal pair is counted, since a handful of rows cannot show that a feature has many values.
    agreements = (equal_pairs + 1) / np.maximum(filled * (filled - 1) / 2, 1)
    best = np.argsort(agreements, kind="stable")[:_KEY_FEATURES]
    return candidates[best[agreements[best] <= _MOST_AGREEMENT]]


def _values(points: Any, features: Array, reader: Reader, scorer: Scorer) -> Array:
    """Return these `features` (n, k) of the `points` (n, d), or if there are none, projections of the points.

    What fills a table's gaps is rounded when the examples are taken out. So a gap is NaN, or 0 in a projection.
    """
    width = points.shape[1]
    columns = reader.table_columns
    if columns is not None and any(column.flagged for column in columns.used):
        points = points.copy()
        half = scorer.scaled(np.full((1, width), 0.5))[0]
        for first, column in zip(width - len(columns.indicators) + columns.feature_starts, columns.used):
            if column.flagged:
                flag = first + len(column.indicators) - 1
                points[points[:, flag] > half[flag], first:flag] = np.nan if len(features) else 0
    if not len(features):
        directions = _mixed(np.arange(width * _KEY_FEATURES, dtype=np.uint64)) / 2.0**64 - 0.5
        return linear_scores(points, directions.reshape(width, -1)).astype(float)
    values = points[:, features]
    return (values.toarray() if sparse.issparse(values) else values).astype(float)


def _steps(values: Array, features: Array, scorer: Scorer) -> Array:
    """Return the grid's steps (k,) for the `values` (N, k) of these `features`. As powers of 2, they hold no cell."""
    lower, upper = np.nanquantile(_sampled(values), [0.25, 0.75], axis=0)
    sizes = np.maximum(np.abs(lower), np.abs(upper))
    if len(features):
        sizes += np.abs(scorer.scaling.centre / scorer.scaling.scales)[features]
    finest = sizes * np.finfo(np.float32).eps / _SLACK
    steps = np.maximum((upper - lower) / 2 ** min(_KEY_BITS / len(sizes), _MOST_BITS), finest)
    return 2 ** np.ceil(np.log2(np.where(steps > 0, steps, 1)))


def _sampled(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _SAMPLED_ROWS]


def _shuffled(points: Array, starts: Array) -> Array:
    """Return rows whose columns each come from a random row of the `points` (N, d). Columns begin at `starts`."""
    rng = np.random.default_rng(0)
    return np.hstack([rng.choice(column, _SAMPLED_ROWS) for column in np.split(points, starts[1:], axis=1)])


def _keys(places: Array) -> Array:
    """Return the keys (n,) of rows at these `places` (n, k) on the grid."""
    cells = np.rint(np.nan_to_num(places, nan=-np.inf).clip(-(2.0**62), 2.0**62)).astype(np.int64).view(np.uint64)
    keys = np.zeros(len(places), dtype=np.uint64)
    for column in cells.T:
        keys = _mixed(keys + column)
    return keys


def _keys_within_slack(places: Array) -> Array:
    """Return the sorted keys of rows at these `places` (N, k), and any that rounding one feature could give them."""
    keys = [_keys(places)]
    beyond = places - np.rint(places)
    for feature in range(places.shape[1]):
        is_near_a_line = np.abs(beyond[:, feature]) > 0.5 - _SLACK
        moved = places[is_near_a_line]
        moved[:, feature] += beyond[is_near_a_line, feature]
        keys.append(_keys(moved))
    return np.unique(np.concatenate(keys))


def _mixed(numbers: Array) -> Array:
    """Return the SplitMix64 hash of unsigned `numbers`. Unlike NumPy's random ones, it is the same in every release."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    numbers = (numbers ^ (numbers >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> 27)) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> 31)
