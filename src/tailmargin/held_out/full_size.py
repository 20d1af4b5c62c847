"""Leave-one-out scores as they would be if no class had lost an example.

A new example meets its whole class, and a held-out one only the rest of it. With two labels a class that is half,
against rivals at full strength, so the held-out example seems several times as likely to be missed.
"""

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.borrowing import bessel_factors
from tailmargin.sampling import class_means

_ROUNDING = 1e-4  # of the largest score


def restore_full_size(scores: Array, labels: Array, targets: Array, leverages: Array) -> None:
    """Correct the leave-one-out `scores` (N, c) in place, given each class's mean training scores as `targets` (c, c).

    A class of `n` exchangeable examples takes a new one's scores the share `leverages` (c,) of the way to its targets.
    The last of the `n` then closes `leverage / n` of the distance that the others left.

    Held-out classmates also score each other, which makes them more alike than new examples are. That takes one more
    degree of freedom from their variance. Two have none to lose, and are widened as three are.
    """
    sizes = np.bincount(labels)
    means = class_means(scores, labels)
    leverages = np.minimum(leverages, _most_leverages(scores, labels, means, targets))
    shares = np.where(sizes > 1, leverages / sizes, 0)  # the only example of a class has an imagined classmate already
    gains = shares[:, None] * (targets - means)
    widening = bessel_factors(np.maximum(sizes, 3))[:, None]
    scores *= widening.astype(scores.dtype)[labels]
    scores += (gains + (1 - widening) * means).astype(scores.dtype)[labels]
    if np.ptp(scores, axis=0).max() < _ROUNDING * np.abs(scores).max():
        scores[:] = scores[0]  # nothing was learnt, and rounding must not pass for a signal


def _most_leverages(scores: Array, labels: Array, means: Array, targets: Array) -> Array:
    """Return the leverages (c,) that the scores bear out, to a standard error. The classes have these `means` (c, c).

    Leverages are worked out from the classes' means. A class that lies among the rows of a larger one is held back by
    those rows, and its examples go far less of the way from the others' targets to their own.
    """
    sizes = np.bincount(labels)
    own = scores[np.arange(len(labels)), labels] - scores.mean(axis=1)
    means, targets = (each - each.mean(axis=1, keepdims=True) for each in (means, targets))
    variances = np.bincount(labels, (own - np.diag(means)[labels]) ** 2) / np.maximum(sizes - 1, 1)
    start = np.where(np.eye(len(sizes), dtype=bool), np.inf, targets).min(axis=0)  # of a class with no example
    way = np.maximum(np.diag(targets) - start, 1e-12)
    gone = np.clip((np.diag(means) + np.sqrt(variances / sizes) - start) / way, 0, 1)  # by one example fewer
    return sizes * gone / np.maximum(sizes - 1 + gone, 1e-12)
