"""Scores that stand in for a class of which nothing could be held out.

Its own training scores would not do: they show a model that has seen the example, and so predict no errors.
"""

import numpy as np

from tailmargin.checks import Array


def stand_in_scores(scores: Array, labels: Array, lacking: Array, learnt: float) -> Array:
    """Return scores (m, c) for an example of each class in `lacking` (m,), from held-out `scores` (n, c) of the others.

    A column's baseline is what it gives to other classes' examples, and a class's signal is how far its own examples
    score above that. The stand-in is the mean example of the smallest class among the `labels` (n,), with the share
    `learnt` of its signal moved to the lacking class. That class's baseline stays, so a bias against it still shows.
    """
    present, counts = np.unique(labels, return_counts=True)
    donor = present[counts.argmin()]
    mean_example = scores[labels == donor].mean(axis=0)
    others = [scores[labels == k, donor].mean() for k in present if k != donor]
    # With no other class to show the baseline, the spread of the scores is all that is known of the signal.
    signal = mean_example[donor] - np.mean(others) if others else scores[:, donor].std()
    stand_ins = np.tile(mean_example, (len(lacking), 1))
    stand_ins[:, donor] -= learnt * signal
    stand_ins[np.arange(len(lacking)), lacking] += learnt * signal
    return stand_ins
