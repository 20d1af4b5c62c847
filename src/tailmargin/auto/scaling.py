"""Putting columns on one scale, where they are not on one already."""

from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array

_WIDE = 60  # columns; from here on they are probably pixels or an embedding, in one unit


def standard_deviations(X: Array) -> Array:
    """1 for a column that does not vary."""
    ranges = np.ptp(X, axis=0)
    varying = _varying(X)
    return np.where(varying, (X / np.where(varying, ranges, 1)).std(axis=0) * ranges, 1)


def _varying(X: Array) -> Array:
    return np.ptp(X, axis=0) > 1e-13 * np.abs(X).max(axis=0)


def column_scales(X: Array, scale: bool | str) -> Array:
    """What to divide each column by. With "auto", that is 1 unless the columns' scales differ.

    Pixels and embeddings are left alone, since standardising would magnify the columns that hardly vary.
    """
    if not scale or not (varying := _varying(X)).any():
        return np.ones(X.shape[1])
    ranges, deviations = np.ptp(X, axis=0), standard_deviations(X)
    if scale == "auto" and X.shape[1] < _WIDE:
        scale = deviations[varying].max() > 2 * deviations[varying].min()
    elif scale == "auto":
        scale = ranges.max() > 10 * np.quantile(ranges[varying], 0.25)
    return deviations if scale else np.ones(X.shape[1])


def scalings(X: Any, scale: bool | str, indicators: Array) -> list[Array]:
    """What to divide the columns by, and a second choice if that is in doubt. `indicators` are left as 0 and 1."""
    if sparse.issparse(X):
        deviations = np.sqrt(np.maximum((X**2).mean(axis=0) - X.mean(axis=0) ** 2, 0))
        return [np.where((deviations > 0) & (scale is True), deviations, 1.0)]
    if indicators.any() and scale:
        return [np.where(indicators, 1, standard_deviations(X))]
    usual = column_scales(X, scale)
    return [usual, standard_deviations(X)] if scale == "auto" and (usual == 1).all() and mixed_units(X, 4) else [usual]


def mixed_units(X: Any, factor: float = 30) -> str | None:
    """A sentence on how the columns' scales differ, if the small ones would go unheard.

    A column that is mostly one value, such as a pixel at the border, says nothing of its unit. Nor do the one or two
    in a hundred that are dead in an embedding.
    """
    if sparse.issparse(X):
        return None
    sample = X[:: max(1, len(X) // 2000)]
    low, high = np.quantile(sample, [0.25, 0.75], axis=0)
    columns = np.flatnonzero(high > low)
    deviations = sample[:, columns].std(axis=0, dtype=float)
    order = np.argsort(deviations)
    if len(order) < 2:
        return None
    least, most = order[len(order) // 100], order[-1]
    if deviations[most] < factor * deviations[least]:
        return None
    return (
        f"Column {columns[most]} varies {deviations[most] / deviations[least]:,.0f} times as much as column "
        f"{columns[least]} (counting from 0), so they are probably in different units and the small ones are ignored."
    )
