"""How many more examples are needed, and of what."""

import warnings

from numpy.typing import ArrayLike

from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array, class_counts, number, whole
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.labelling.forecast import TRUSTED_GROWTH, Forecast
from tailmargin.spelling import NO_READING_OPTIONS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.python_data import checked_rows, python_examples


def forecast_errors(X: ArrayLike, y: ArrayLike, counts: ArrayLike, groups: ArrayLike | None = None) -> Errors:
    """Forecast the errors that `TailMarginClassifier()` would have with more or fewer examples.

    Parameters
    ----------
    X : array, sparse matrix or frame of shape (n, d)
        The labelled rows.
    y : array of shape (n,)
        Their labels.
    counts : array of shape (c,)
        The class sizes to forecast for, in the order of `numpy.unique(y)`. Beyond four times the data, or below a
        quarter, there is a warning.
    groups : array of shape (n,), optional
        Rows with equal values, such as one patient's, are held out together.

    Returns
    -------
    EstimatedErrors
        The errors to expect, with a 90% `interval` for each class.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> now = tm.forecast_errors(X, y, counts=[59, 71, 6])
    >>> later = tm.forecast_errors(X, y, counts=[59, 71, 24])
    >>> later.worst_class_error < now.worst_class_error
    True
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
    """Share a budget of new labels between the classes, with more for those that are small or hard.

    Parameters
    ----------
    X : array, sparse matrix or frame of shape (n, d)
        The labelled rows.
    y : array of shape (n,)
        Their labels.
    budget : int
        How many more examples can be labelled.
    groups : array of shape (n,), optional
        Rows with equal values, such as one patient's, are held out together.

    Returns
    -------
    array of int of shape (c,)
        How many to label of each class, in the order of `numpy.unique(y)`. They sum to `budget`.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> more = tm.plan_labels(X, y, budget=30)
    >>> print(more.sum(), more.argmax())
    30 2
    """
    budget = checked_budget("budget", budget)
    return default_forecast(X, y, groups).plan(budget)


def default_forecast(X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Forecast:
    """Return the forecast for the model that `TailMarginClassifier()` fits."""
    examples = python_examples(checked_rows(X), y, groups, Dialect(spelling=NO_READING_OPTIONS))
    return Forecast.of(fit_model(examples, FitOptions(keep_examples=False)))


def checked_budget(name: str, value: object) -> int:
    number(name, value, below=1e12)
    return whole(name, value, 0)
