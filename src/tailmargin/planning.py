"""How many more examples are needed, and of what."""

import warnings

from numpy.typing import ArrayLike

from tailmargin.auto.forecast import TRUSTED_GROWTH, Forecast
from tailmargin.checks import Array, class_counts, number, whole
from tailmargin.errors import Errors
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError


def forecast_errors(X: ArrayLike, y: ArrayLike, counts: ArrayLike) -> Errors:
    """The errors that `TailMarginClassifier()` would have with `counts` examples, in the order of `numpy.unique(y)`.

    Each class has a 90% `interval`. Beyond four times the data, or below a quarter, there is a warning.
    """
    sizes = class_counts("counts", counts)
    forecast = Forecast.of(TailMarginClassifier()._fit(X, y))
    if len(sizes) != len(forecast.level):
        raise InputError(f"counts has {len(sizes)} entries for {len(forecast.level)} classes. Give one for each.")
    if not forecast.trusted(sizes):
        warnings.warn(
            f"counts is {sizes.sum() / forecast.now.counts.sum():.3g} times the data. "
            f"Forecasts were checked up to a factor of {TRUSTED_GROWTH}, so this one is a guess.",
            stacklevel=2,
        )
    return forecast.at(sizes)


def plan_labels(X: ArrayLike, y: ArrayLike, budget: int) -> Array:
    """How many more examples of each class to label, in the order of `numpy.unique(y)`. They sum to `budget`."""
    budget = checked_budget("budget", budget)
    return Forecast.of(TailMarginClassifier()._fit(X, y)).plan(budget)


def checked_budget(name: str, value: object) -> int:
    number(name, value, below=1e12)
    return whole(name, value, 0)
