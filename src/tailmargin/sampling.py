"""The rows of each class, and samples of them that keep the small classes whole."""

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.linalg import product


def capped(counts: Array, total: int, least: int = 1) -> Array:
    """Return `counts` (c,) cut to a common ceiling.

    The ceiling is the highest at which they sum to at most `total`, but no lower than `least`.
    """
    ordered = np.sort(counts)
    # If the classes before each one are kept whole, it and those after it share what is left equally.
    left_over = total - (ordered.cumsum() - ordered)
    ceilings = left_over // np.arange(len(counts), 0, -1)
    too_large = np.flatnonzero(ceilings < ordered)
    if not len(too_large):
        return counts
    return np.minimum(counts, max(ceilings[too_large[0]], least))


def drawn(labels: Array, sizes: Array, seed: int | np.random.Generator = 0) -> Array:
    """Return a mask (N,) that selects `sizes[k]` random rows of each class `k`, or all of them if it has fewer."""
    counts = np.bincount(labels)
    if (sizes >= counts).all():
        return np.ones(len(labels), dtype=bool)
    # Sort the rows by class, in random order within each, and take the first of each class.
    random_keys = np.random.default_rng(seed).random(len(labels))
    order = np.lexsort((random_keys, labels))
    sorted_labels = labels[order]
    class_starts = counts.cumsum() - counts
    rank_in_class = np.arange(len(labels)) - class_starts[sorted_labels]
    mask = np.empty(len(labels), bool)
    mask[order] = rank_in_class < sizes[sorted_labels]
    return mask


def drawn_groups(labels: Array, groups: Array | None, wanted: Array, seed: int | np.random.Generator = 0) -> Array:
    """Return a mask (N,) of whole random `groups` (N,), which hold about `wanted[k]` rows of each class `k`.

    The rarest classes choose first. Every class keeps a group back. One that has several also has one drawn, unless it
    wants none or other classes keep them. With no groups, or one for each row, this is `drawn`.
    """
    counts = np.bincount(labels)
    if groups is None or groups.max() + 1 == len(labels):
        return drawn(labels, np.minimum(wanted, counts - 1), seed)
    rng = np.random.default_rng(seed)
    is_drawn = np.zeros(groups.max() + 1, dtype=bool)
    is_settled = np.zeros(groups.max() + 1, dtype=bool)
    members = class_members(labels)
    for rows in members:
        is_settled[groups[rows]] |= len(np.unique(groups[rows])) == 1
    for k in np.argsort(counts, kind="stable"):
        own, sizes = np.unique(groups[members[k]], return_counts=True)
        if is_drawn[own].all():  # rarer classes took them
            is_drawn[own[sizes.argmax()]] = False
        free = rng.permutation(np.flatnonzero(~is_settled[own]))
        if not (is_settled[own] & ~is_drawn[own]).any():
            free = free[1:]  # which keeps one group back
        totals = sizes[is_drawn[own]].sum() + np.cumsum(np.r_[0, sizes[free]])
        misses = np.where((totals == 0) & (wanted[k] > 0), counts[k], np.abs(totals - wanted[k]))
        is_drawn[own[free[: misses.argmin()]]] = True
        is_settled[own] = True
    return is_drawn[groups]


def capped_sample(labels: Array, total: int, least: int) -> Array:
    """Return the positions of about `total` random rows, with each class's size `capped`."""
    return np.flatnonzero(drawn(labels, capped(np.bincount(labels), total, least)))


def by_first_appearance(values: Array) -> Array:
    """Return a number from 0 for each of the `values` (n,), which says nothing of how they sort."""
    _, firsts, indices = np.unique(values, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[indices]


def class_members(labels: Array) -> list[Array]:
    """Return the positions of each class's rows, in order."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def class_means(values: Array, labels: Array) -> Array:
    """Return the mean (c, d) of each class's rows of the dense or sparse `values` (N, d)."""
    weights = (1 / np.bincount(labels))[labels].astype(values.dtype)
    averaging = sparse.csr_array((weights, (labels, np.arange(len(labels)))))
    return product(averaging, values).astype(float)
