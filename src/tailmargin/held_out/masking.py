"""Held-out scores from which their rows cannot be worked out.

A row has as many scores as there are classes, so with no more columns than that, the scores give the row away. They are
then mixed among five classmates with like scores, by a random rotation that keeps those five's mean and covariance,
which is known as random orthogonal matrix masking.
"""

import numpy as np

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING, weighted_means
from tailmargin.held_out.calibration import best_rivals

_COLUMNS_A_SCORE = 8  # One score may stay as it is for so many columns, and the highest ones decide the sets.


def masked_scores(scores: Array, labels: Array, columns: int, rng: np.random.Generator) -> Array:
    """Return the `scores` (n, c) of rows with so many `columns`, mixed if they would give the rows away."""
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
