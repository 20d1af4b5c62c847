"""A table as it would be if each class's columns were independent, which shows what chance alone brings about."""

import numpy as np

from tailmargin.checks import Array
from tailmargin.sampling import class_members


def with_independent_columns(X: Array, labels: Array) -> Array:
    """Return `X` (N, d) with each column shuffled among classmates. The features of one category move together."""
    rng = np.random.default_rng(0)
    members = class_members(labels)
    in_class_order = np.concatenate(members)
    shuffled = np.empty_like(X)
    for block in _blocks(X):
        sources = np.concatenate([rng.permutation(rows) for rows in members])
        shuffled[in_class_order, block] = X[sources, block]
    return shuffled


def _blocks(X: Array) -> list[slice]:
    """Return the features of each column. A category's are adjacent, have two values, and are never high together."""
    is_high = X.min(axis=0) < X
    is_indicator = (is_high == (X.max(axis=0) == X)).all(axis=0)
    starts = [0]
    high_in_block = is_high[:, 0]
    for index in range(1, X.shape[1]):
        if is_indicator[index - 1 : index + 1].all() and not (high_in_block & is_high[:, index]).any():
            high_in_block = high_in_block | is_high[:, index]
        else:
            starts.append(index)
            high_in_block = is_high[:, index]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], X.shape[1]])]
