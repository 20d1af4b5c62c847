"""Putting columns on one scale, where they are not on one already."""

import numpy as np

from tailmargin.checks import Array

_WIDE = 60  # columns; from here on they are probably pixels or an embedding, in one unit


def column_scales(X: Array, scale: bool | str) -> Array:
    """What to divide each column by. With "auto", that is 1 unless the columns' scales differ.

    Pixels and embeddings are left alone, since standardising would magnify the columns that hardly vary.
    """
    ranges = np.ptp(X, axis=0)
    varying = ranges > 1e-13 * np.abs(X).max(axis=0)
    if not scale or not varying.any():
        return np.ones(X.shape[1])
    deviations = np.where(varying, (X / np.where(varying, ranges, 1)).std(axis=0) * ranges, 1)
    if scale == "auto" and X.shape[1] < _WIDE:
        scale = deviations[varying].max() > 2 * deviations[varying].min()
    elif scale == "auto":
        scale = ranges.max() > 10 * np.quantile(ranges[varying], 0.25)
    return deviations if scale else np.ones(X.shape[1])
