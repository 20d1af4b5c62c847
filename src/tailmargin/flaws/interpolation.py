"""Rows that were interpolated between others, as SMOTE makes them. They make held-out scores far too good."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.linalg import gram, matmul
from tailmargin.margin.kernels import squared_norms
from tailmargin.spelling import quoted

_TRIED_ROWS = 12  # of each class
_NEIGHBOURS = 40
_SUSPICIOUS_SHARE = 0.25


def interpolated_classes(X: Any, labels: Array) -> Array:
    """Return the indices of the classes in which many rows lie on a line through two of their neighbours."""
    if sparse.issparse(X) or X.shape[1] < 3:
        return np.empty(0, dtype=int)
    counts = np.bincount(labels)
    found = []
    # Oversampling leaves the classes it has filled among the largest, and adds its rows at the end.
    for k in np.argsort(-counts)[:30]:
        last_rows = np.flatnonzero(labels == k)[-3000:]
        if len(last_rows) >= _TRIED_ROWS and _share_on_lines(X[last_rows].astype(float)) > _SUSPICIOUS_SHARE:
            found.append(k)
    return np.array(found, dtype=int)


def _share_on_lines(X: Array) -> float:
    """Return the share of a few evenly spaced rows of `X` (n, d) that are in line with two of their neighbours."""
    # Rows that share their categories lie in the space of the other columns, which may be just a line.
    X = X.compress(((X.min(axis=0) < X) & (X.max(axis=0) > X)).any(axis=0), axis=1)
    X = X - X.mean(axis=0)
    if X.shape[1] < 3:
        return 0.0
    tried = np.linspace(0, len(X) - 1, _TRIED_ROWS).astype(int)
    distances = squared_norms(X) - 2 * matmul(X[tried], X.T)  # squared, less a constant for each tried row
    on_lines = [_has_collinear_pair(X[np.argsort(each)[:_NEIGHBOURS]] - X[row]) for row, each in zip(tried, distances)]
    return float(np.mean(on_lines))


def _has_collinear_pair(steps: Array) -> bool:
    """Return whether two of the `steps` (k, d) from a row to its neighbours are parallel, beyond what is natural."""
    lengths = np.sqrt(squared_norms(steps))
    # A step in one column alone is natural wherever the other columns have few values.
    apart = (lengths > 1e-4 * lengths.max()) & (np.count_nonzero(steps, axis=1) > 1)
    if apart.sum() < 4:
        return False
    lengths = lengths[apart]
    cosines = gram(steps)[np.ix_(apart, apart)] / np.outer(lengths, lengths)
    first, second = np.nonzero(np.triu(np.abs(cosines) > 1 - 1e-9, 1))
    if not len(first):
        return False
    # Lines are common in a plane. They are on a lattice too, but there the lengths are in simple ratios.
    spans_three_dimensions = np.linalg.eigvalsh(cosines)[-3] > 0.01
    multiples = np.outer(lengths[first] / lengths[second], np.arange(1, 41))
    off_lattice = np.abs(multiples - multiples.round()).min(axis=1) > 1e-4
    return bool(spans_three_dimensions and off_lattice.any())


def warn_of_interpolation(points: Any, labels: Array, names: Array) -> None:
    interpolated = interpolated_classes(points, labels)
    if len(interpolated):
        warnings.warn(
            f"Many rows of {quoted(names[interpolated])} lie on lines between others, as SMOTE makes them. Their "
            "estimated errors are then far too low. Fit on the original rows.",
            stacklevel=3,
        )
