"""Weights with which rows that were chosen for labelling stand for the pool that they were chosen from.

Chosen rows crowd near the borders between classes, and more so for some classes than for others. Offsets that were
fitted to them as they are would serve those borders, and not the pool.
"""

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.neighbours import nearest_rows
from tailmargin.held_out.scores import HeldOutScores

_NEIGHBOURS = 5  # of the labelled rows, between which each row of the pool is shared


def weights_for_the_pool(held_out: HeldOutScores, pool_scores: Array) -> Array:
    """Return a weight (n,) for each labelled row, which follows how many of the `pool_scores` (m, c) are near its own.

    A class's weights sum to its effective size, which is how many equally weighted rows they are worth.
    """
    labels = held_out.labels
    count = min(_NEIGHBOURS, len(labels))
    pool, labelled = (scores - scores.mean(axis=1, keepdims=True) for scores in (pool_scores, held_out.scores))
    weights = 1 + np.bincount(nearest_rows(pool, labelled, count)[0].ravel(), minlength=len(labels)) / count
    return weights * (np.bincount(labels, weights) / np.bincount(labels, weights**2))[labels]
