"""Samples that keep the small classes whole."""

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.linalg import product


def capped(counts: Array, total: int, least: int = 1) -> Array:
    """`counts` cut to one ceiling, the highest at which they sum to at most `total`, but no lower than `least`."""
    ordered = np.sort(counts)
    ceilings = (total - (ordered.cumsum() - ordered)) // np.arange(len(counts), 0, -1)
    cut = np.flatnonzero(ceilings < ordered)
    return np.minimum(counts, max(ceilings[cut[0]], least)) if len(cut) else counts


def drawn(labels: Array, sizes: Array, seed: int | np.random.Generator = 0) -> Array:
    """A mask of `sizes[k]` random rows of each class."""
    counts = np.bincount(labels)
    if (sizes >= counts).all():
        return np.ones(len(labels), dtype=bool)
    order, mask = np.lexsort((np.random.default_rng(seed).random(len(labels)), labels)), np.empty(len(labels), bool)
    mask[order] = np.arange(len(labels)) - (counts.cumsum() - counts)[labels[order]] < sizes[labels[order]]
    return mask


def class_means(values: Array, labels: Array) -> Array:
    """(c, d), of dense or sparse `values` (N, d)."""
    shares = (1 / np.bincount(labels))[labels].astype(values.dtype)
    return product(sparse.csr_array((shares, (labels, np.arange(len(labels))))), values).astype(float)
