"""Rows of a pool that show what is ordinary, in the place of examples that were chosen for being unusual."""

from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.new_data.novelty import Novelty
from tailmargin.new_data.reference import Reference, StandIns
from tailmargin.new_data.shift import Marginals
from tailmargin.new_data.summarising import without_small_classes
from tailmargin.sampling import class_members


def stand_ins_for(
    record: HeldOutRecord, reference: Reference, judge: Novelty, points: Any, scores: Array, members: Array
) -> StandIns:
    """Return stand-ins from a pool's rows, with these scaled `points` (n, d) and `scores` (n, c) before any offsets.

    `members` (n, c) says how many examples of each class each row is worth. A class's stand-ins are evenly spaced among
    those rows and its own examples, and in the same order as its examples.
    """
    labels = record.labels[reference.positions]
    own = judge.sums_of_reference
    of_pool = judge.sums(points, scores)
    counts = np.bincount(record.labels)
    sums = np.empty(len(labels), np.float32)
    for k, rows in enumerate(class_members(labels)):
        weights = np.r_[members[:, k], np.full(len(rows), counts[k] / len(rows))]
        levels = (own[rows].argsort().argsort() + 0.5) / len(rows)
        sums[rows] = np.quantile(np.r_[of_pool, own[rows]], levels, weights=weights, method="inverted_cdf")
    if points is None or sparse.issparse(points):
        return StandIns(sums, None)
    return StandIns(sums, _marginals(record, reference, points, members))


def _marginals(record: HeldOutRecord, reference: Reference, points: Array, members: Array) -> Marginals:
    """Return the spread of the features among the pool's `points` and the examples together, at the examples' cuts."""
    labels = record.labels[reference.positions]
    own = reference.marginals
    if own is None:
        own = Marginals.of(reference.points, labels, record.copies[reference.positions], FEWEST_SHARING)
        own = without_small_classes(own, np.bincount(labels) >= FEWEST_SHARING)
    counts = np.bincount(record.labels)
    totals = counts + members.sum(axis=0)
    below = np.stack([members.T @ (points <= at) for at in own.cuts.T], axis=-1)
    shares = (counts[:, None, None] * own.shares.astype(float) + below) / totals[:, None, None]
    is_large = members.sum(axis=0) >= FEWEST_SHARING * members.max(axis=0)
    return Marginals(own.cuts, np.where(is_large[:, None, None], shares, own.shares).astype(np.float16))
