"""Logistic regression, and split conformal prediction by crepes."""

from collections.abc import Callable

import numpy as np
from crepes import ConformalClassifier
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import Pipeline

from measurements.metrics import weights_for
from measurements.preparation import preparation
from measurements.problems.sources import Rows, rows_of
from tailmargin.checks import Array
from tailmargin.sampling import drawn

_CALIBRATION_SHARE = 0.3
_MOST_ROWS_FOR_ALL_FOLDS = 5000
_RESAMPLED_ROWS = 20_000


def tuned_logistic(X: Rows, y: Array) -> Pipeline:
    """Return a fitted logistic regression without class weights, whose strength has the best held-out likelihood."""
    steps = preparation(X)
    folds = list(StratifiedKFold(3, shuffle=True, random_state=0).split(X, y))
    if len(y) > _MOST_ROWS_FOR_ALL_FOLDS:
        folds = folds[:1]
    strengths = {"C": [0.3, 3, 30, 300, 3000]}
    search = GridSearchCV(LogisticRegression(max_iter=300), strengths, scoring=_log_likelihood, cv=folds)
    return Pipeline([*steps, ("model", search)]).fit(X, y)


def _log_likelihood(model: LogisticRegression, X: Array, y: Array) -> float:
    """Return the mean over the rows whose class the model has. A fold may lack one that has two examples."""
    is_own = y[:, None] == model.classes_
    return float(np.log(model.predict_proba(X)[is_own] + 1e-12).mean())


class SplitConformal:
    """A model that `fit` trains without 30% of each class, and conformal sets from those rows.

    `fit` returns a model whose probabilities are for the training frequencies.
    """

    def __init__(self, fit: Callable[[Rows, Array], BaseEstimator], X: Rows, y: Array, seed: int) -> None:
        is_spared = drawn(y, np.ceil(_CALIBRATION_SHARE * np.bincount(y)).astype(int), seed)
        self._model = fit(rows_of(X, np.flatnonzero(~is_spared)), y[~is_spared])
        self._counts = np.bincount(y[~is_spared])
        self._labels = y[is_spared]
        self._probabilities = self._model.predict_proba(rows_of(X, np.flatnonzero(is_spared)))

    def sets(self, X: Rows, coverage: float, adjusted: bool, weighted: bool) -> Array:
        """Return a mask (n, c) of each row's classes.

        `adjusted` divides the probabilities by the classes' prevalence. `weighted` makes every class count equally
        towards the threshold, by repeating calibration rows, since crepes takes no weights.
        """
        divisors = self._counts if adjusted else np.ones(len(self._counts))
        scores = -(self._probabilities / divisors)[np.arange(len(self._labels)), self._labels]
        if weighted:
            scores = np.repeat(scores, np.ceil(_RESAMPLED_ROWS * weights_for(self._labels)).astype(int))
        conformal = ConformalClassifier().fit(scores)
        new_scores = -self._model.predict_proba(X) / divisors
        return conformal.predict_set(new_scores, confidence=coverage, smoothing=False).astype(bool)
