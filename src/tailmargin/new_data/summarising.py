"""A record and a reference that judge new rows as before, and hold no training example."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.flaws.repeats import positions_among
from tailmargin.geometry.microaggregation import FEWEST_SHARING, Clusters, weighted_means
from tailmargin.geometry.neighbours import squared_distances
from tailmargin.geometry.scaling import WIDE
from tailmargin.held_out.calibration import best_rivals
from tailmargin.held_out.folds import dealt_folds
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.margin.kernels import squared_norms
from tailmargin.new_data.reference import NO_DIRECTION, Reference, StandIns, Summary, are_blank, in_single_precision
from tailmargin.new_data.shift import Marginals
from tailmargin.sampling import by_first_appearance

_COLUMNS_A_SCORE = 8  # One score may stay as it is for so many columns, and the highest ones decide the sets.


def clusters_of(record: HeldOutRecord, reference: Reference, rng: np.random.Generator) -> Clusters | None:
    """Return the clusters of the `reference`'s examples, or None if it has no points or too few."""
    if reference.points is None:
        return None
    labels, groups = (by_first_appearance(each[reference.positions]) for each in (record.labels, record.groups))
    folds = dealt_folds(labels, groups, int(rng.integers(2**31)))
    return Clusters.of(reference.points, labels, groups, rng, folds)


def summarised(
    record: HeldOutRecord,
    reference: Reference,
    clusters: Clusters | None,
    origin: Any,
    columns: int,
    rng: np.random.Generator,
) -> tuple[HeldOutRecord, Reference]:
    """Return both without their examples, given the reference's `clusters`.

    `origin` (1, d) is where a row of zeros lies among the points, and the examples had so many `columns`.
    """
    order = rng.permutation(len(record.labels))
    positions = order.argsort()[reference.positions]
    listed = positions.argsort()  # since the reference, too, was in the order of the source
    anonymous = replace(record, scores=masked_scores(record.scores, record.labels, columns, rng)).anonymous(order)
    if clusters is None or not np.ptp(record.groups[reference.positions]):
        return anonymous, Reference(positions[listed], allow_for_size=reference.allow_for_size)

    means = in_single_precision(clusters.means(reference.points))
    summary = Summary(
        remoteness=_remoteness(reference.points, clusters, origin)[:, listed],
        members=positions[listed][np.unique(clusters.of_rows[listed], return_index=True)[1]],
        matches=positions_among(reference.points, means)[listed],
        marginals=None if sparse.issparse(means) else _marginals(record, reference, clusters),
    )
    spared = None if reference.spared is None else reference.spared[listed]
    stand_ins = reference.stand_ins
    if stand_ins is not None:
        marginals = stand_ins.marginals
        has_lost_features = marginals is not None and len(marginals.cuts) != means.shape[1]
        stand_ins = StandIns(stand_ins.sums[listed], summary.marginals if has_lost_features else marginals)
    return anonymous, Reference(positions[listed], means, summary, spared, stand_ins, reference.allow_for_size)


def _remoteness(points: Any, clusters: Clusters, origin: Any) -> Array:
    """Return how far (1 or 2, m) each example is from the nearest mean, as `Novelty` measures that of a new row.

    An example helps to choose its own cluster, which is then nearer to it than any is to a new row. So the means are
    those of the other folds, clustered afresh.
    """
    remoteness = np.zeros((2, points.shape[0]), np.float32)
    for fold in np.unique(clusters.folds).tolist():
        rows = np.flatnonzero(clusters.folds == fold)
        examples = points[rows]
        means = clusters.means(points, fold if fold >= 0 else None)
        squares = squared_distances(examples, means)
        own, theirs = (_lengths(each, origin) for each in (examples, means))
        chords = (squares - (own[:, None] - theirs) ** 2) / (own[:, None] * theirs)  # at a length of 1, squared
        remoteness[:, rows] = np.sqrt([squares.min(axis=1), chords.min(axis=1).clip(0, 4)])
    remoteness[1, are_blank(points, origin)] = NO_DIRECTION
    return remoteness[: 1 + (points.shape[1] >= WIDE)]


def _lengths(points: Any, origin: Any) -> Array:
    return np.sqrt(squared_norms(points if sparse.issparse(points) else points - origin)).clip(1e-12)


def _marginals(record: HeldOutRecord, reference: Reference, clusters: Clusters) -> Marginals:
    """Return the features' spread. A class that is too small for a cluster takes that of the other classes."""
    labels = record.labels[reference.positions]
    marginals = Marginals.of(reference.points, labels, record.copies[reference.positions], FEWEST_SHARING)
    return without_small_classes(marginals, np.bincount(labels, clusters.is_own) > 0)


def without_small_classes(marginals: Marginals, is_large: Array) -> Marginals:
    """Return the `marginals` as a model keeps them, where the classes outside the mask (c,) take the others' shares."""
    shares = marginals.shares.copy()
    shares[~is_large] = (shares[is_large] if is_large.any() else shares).mean(axis=0)
    return replace(marginals, shares=shares.astype(np.float16))


def masked_scores(scores: Array, labels: Array, columns: int, rng: np.random.Generator) -> Array:
    """Return the `scores` (n, c) of rows with so many `columns`, mixed if they would give the rows away.

    A row has as many scores as there are classes, so with no more columns than that, the scores give the row away. They
    are then mixed among five classmates with like scores, by a random rotation that keeps those five's mean and
    covariance, which is known as random orthogonal matrix masking.
    """
    if columns > scores.shape[1] + 1:
        return scores
    sets = _like_classmates(scores, labels)
    mixed = scores.astype(float)
    for _ in range(FEWEST_SHARING - 1):  # so many reflections make a rotation
        normal = rng.normal(size=len(sets))
        normal -= weighted_means(normal, sets, np.ones(len(sets)))[sets]
        normal /= np.sqrt(np.bincount(sets, normal**2)).clip(1e-12)[sets]
        along = np.bincount(sets)[:, None] * weighted_means(normal[:, None] * mixed, sets, np.ones(len(sets)))
        mixed -= 2 * normal[:, None] * along[sets]

    # Mixing would flatten each row's few strong rivals, and so make its sets look better than they are.
    if kept := columns // _COLUMNS_A_SCORE:
        least_kept = np.partition(scores, -kept, axis=1)[:, -kept, None]
        is_kept = (scores >= least_kept) | (np.arange(scores.shape[1]) == labels[:, None])
        mixed = np.where(is_kept, scores, np.minimum(mixed, least_kept))
    return mixed.astype(scores.dtype)


def _like_classmates(scores: Array, labels: Array) -> Array:
    """Return sets (n,) of five or more classmates, by their best rival and their lead. A smaller class is one set."""
    every = np.arange(len(labels))
    rivals = best_rivals(scores, labels)
    order = np.lexsort((scores[every, labels] - scores[every, rivals], rivals, labels))
    counts = np.bincount(labels)
    starts = (counts.cumsum() - counts)[labels]
    last_sets = np.maximum(counts // FEWEST_SHARING - 1, 0)[labels]
    in_class = np.minimum((order.argsort() - starts) // FEWEST_SHARING, last_sets)
    return np.unique(starts + in_class, return_inverse=True)[1]
