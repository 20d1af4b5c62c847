"""Wrong labels made on purpose, to see how a method bears them."""

import numpy as np

from tailmargin.checks import Array


def with_wrong_labels(labels: Array, share: float, seed: int) -> Array:
    """Return the class indices `labels` (N,) with that share of them replaced, each by another class at random.

    All other classes are equally likely, so a rare class gains far more wrong rows than it loses. One row of each class
    keeps its label, so that no class vanishes. With the same seed, a smaller share is part of a larger one.
    """
    classes = int(labels.max()) + 1
    rng = np.random.default_rng([seed, len(labels)])
    order = rng.permutation(len(labels))
    steps = rng.integers(1, classes, len(labels))

    last_of_each_class = len(order) - 1 - np.unique(labels[order][::-1], return_index=True)[1]
    changed = np.delete(order, last_of_each_class)[: round(share * len(labels))]
    noisy = labels.copy()
    noisy[changed] = (labels[changed] + steps[changed]) % classes
    return noisy
