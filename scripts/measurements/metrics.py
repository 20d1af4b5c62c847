"""Figures that several measurements share."""

import numpy as np
from numpy.typing import ArrayLike

import tailmargin as tm
from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors


def shares_in(y: Array) -> Array:
    return np.bincount(y) / len(y)


def weights_for(y: Array, shares: Array | None = None) -> Array:
    """Return weights (n,) that give the classes of `y` (n,) these `shares` (c,), or equal ones."""
    counts = np.bincount(y)
    return ((1 / len(counts) if shares is None else shares) / counts)[y]


def rarest_third(y: Array) -> Array:
    """Return the indices of the smallest third of the classes in `y`, which is at least one."""
    counts = np.bincount(y)
    return np.argsort(counts, kind="stable")[: max(1, round(len(counts) / 3))]


def class_rates(y: Array, happened: Array) -> Array:
    """Return the share (c,) of each class's rows in the mask `happened` (n,)."""
    return np.bincount(y, happened) / np.bincount(y)


def class_errors(y: Array, predictions: Array) -> Array:
    """Return each class's error (c,)."""
    return class_rates(y, predictions != y)


def share_inside(intervals: ArrayLike, values: ArrayLike) -> float:
    """Return the share of the `values` (...) that lie in their `intervals` (..., 2)."""
    low, high = np.moveaxis(np.asarray(intervals), -1, 0)
    return float(np.mean((low <= values) & (values <= high)))


def calibration_error(probabilities: Array, is_right: Array, weights: Array) -> float:
    """Return that of the likeliest class's probability, in ten equal bins."""
    confidence = probabilities.max(axis=1)
    bins = np.minimum(confidence * 10, 9).astype(int)
    return float(np.abs(np.bincount(bins, (confidence - is_right) * weights)).sum())


# The annotation is quoted, since `speed` times the import of the estimators as part of a command.
def estimate_of(model: "tm.TailMarginClassifier | tm.TunedOffsetClassifier") -> EstimatedErrors:
    """Return the errors that a fitted `model` expects, with their intervals."""
    assert isinstance(model.estimated_errors_, EstimatedErrors)
    return model.estimated_errors_
