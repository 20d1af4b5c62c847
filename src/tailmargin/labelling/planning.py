"""How many more examples are needed, and of what."""

import warnings

from numpy.typing import ArrayLike

from tailmargin.auto.examples import python_examples
from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array, class_counts, number, whole
from tailmargin.data.dialect import Dialect
from tailmargin.data.python_data import checked_rows
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.labelling.forecast import TRUSTED_GROWTH, Forecast
from tailmargin.spelling import NO_READING_OPTIONS


def forecast_errors(X: ArrayLike, y: ArrayLike, counts: ArrayLike, groups: ArrayLike | None = None) -> Errors:
    """Return the errors that `TailMarginClassifier()` would have with classes of the sizes `counts` (c,).

    Classes are in the order of `numpy.unique(y)`, and each has a 90% `interval`. Beyond four times the data, or below
    a quarter, there is a warning. `groups` (n,) are as for that estimator's `fit`.
    """
    sizes = class_counts("counts", counts)
    forecast = default_forecast(X, y, groups)
    present = forecast.now.counts
    if len(sizes) != len(present):
        raise InputError(f"counts has {len(sizes)} entries for {len(present)} classes. Give one for each.")
    if not forecast.is_trusted(sizes):
        warnings.warn(
            f"counts is {sizes.sum() / present.sum():.3g} times the data. "
            f"Forecasts were checked up to a factor of {TRUSTED_GROWTH}, so this one is a guess.",
            stacklevel=2,
        )
    return forecast.at(sizes)


def plan_labels(X: ArrayLike, y: ArrayLike, budget: int, groups: ArrayLike | None = None) -> Array:
    """Return how many more examples of each class to label (c,), in the order of `numpy.unique(y)`.

    They sum to `budget`. `groups` (n,) are as for `TailMarginClassifier.fit`.
    """
    budget = checked_budget("budget", budget)
    return default_forecast(X, y, groups).plan(budget)


def default_forecast(X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Forecast:
    """Return the forecast for the model that `TailMarginClassifier()` fits."""
    examples = python_examples(checked_rows(X), y, groups, Dialect(spelling=NO_READING_OPTIONS))
    return Forecast.of(fit_model(examples, FitOptions()))


def checked_budget(name: str, value: object) -> int:
    number(name, value, below=1e12)
    return whole(name, value, 0)
