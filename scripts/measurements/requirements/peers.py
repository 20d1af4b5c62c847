"""How people meet a bound or weigh costs today. Nothing here calls tailmargin.

Each function returns the test labels (n,) of its methods, by their names.
"""

from itertools import product
from typing import Any

import joblib
import numpy as np
from mapie.risk_control import BinaryClassificationController
from scipy.special import expit
from scipy.stats import binom
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import make_scorer
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline

from measurements.peers.methods import TABLE_PEERS, tuned_peer
from measurements.preparation import preparation
from measurements.problems.draws import Problem
from measurements.problems.sources import Rows, rows_of
from measurements.requirements.draws import BOUND, CONFIDENCE, COSTS
from tailmargin.checks import Array

_EMBEDDING_PEERS = ("forest", "logistic", "svc")
_COMMON_CALIBRATING = 0.1  # MAPIE needs some common rows to choose among its thresholds
_FITS: dict[tuple[str, str], Any] = {}


def on_a_calibration_split(problem: Problem) -> dict[str, Array]:
    """Return the labels of each tuned peer under the binomial rule, and under MAPIE's risk control."""
    y = problem.y
    common, rare = np.flatnonzero(y == 0), np.flatnonzero(y == 1)
    size, misses = _calibration_size(len(rare))
    calibrating = np.r_[rare[:size], common[: round(_COMMON_CALIBRATING * len(common))]]
    trained = np.setdiff1d(np.arange(len(y)), calibrating)
    X = rows_of(problem.X, trained)
    labels = {}
    for name in _EMBEDDING_PEERS if isinstance(X, np.ndarray) else TABLE_PEERS:
        model = tuned_peer(name, X, y[trained]).fit(X, y[trained])
        scores, tested = (_probabilities(model, rows) for rows in (rows_of(problem.X, calibrating), problem.X_test))
        labels[f"bound: calibration split, {name}"] = tested >= np.sort(scores[:size])[misses]
        thresholds = np.quantile(_probabilities(model, X), np.linspace(0, 1, 1000))
        labels[f"bound: MAPIE, {name}"] = tested >= _mapie_threshold(scores, y[calibrating], thresholds)
    return labels


def _calibration_size(rare_rows: int) -> tuple[int, int]:
    """Return the size nearest to half of the rows at which the rule wastes none, and the misses that it allows."""
    sizes = np.arange(1, rare_rows)
    misses = binom.ppf(1 - CONFIDENCE, sizes, BOUND).astype(int) - 1
    steps = np.flatnonzero(np.diff(misses)) + 1
    best = steps[np.abs(sizes[steps] - rare_rows / 2).argmin()]
    return int(sizes[best]), int(misses[best])


def _probabilities(model: Any, X: Rows) -> Array:
    return model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else expit(model.decision_function(X))


def _mapie_threshold(scores: Array, y: Array, thresholds: Array) -> float:
    """Return MAPIE's threshold, or 0 if it finds none. Testing in sequence is its least cautious way."""
    controller = BinaryClassificationController(
        lambda given: np.column_stack([1 - given, given]),
        "recall",
        1 - BOUND,
        CONFIDENCE,
        list_predict_params=np.unique(np.r_[0, thresholds]),
        fwer_method="fixed_sequence",
    )
    return controller.calibrate(scores, y).best_predict_param or 0.0


def with_tuned_thresholds(problem: Problem) -> dict[str, Array]:
    """Return the labels of `TunedThresholdClassifierCV` over a forest: for the bound, and for each cost."""
    X, y = problem.X, problem.y
    forests = {"balanced forest": tuned_peer("forest", X, y)}
    if not isinstance(X, np.ndarray):  # it takes minutes on an embedding
        forests["forest"] = Pipeline([*preparation(X), ("model", RandomForestClassifier(random_state=0))])
    scorers = {"bound": make_scorer(_specificity_within_bound)}
    scorers |= {f"cost {cost}": make_scorer(_mean_cost, greater_is_better=False, cost=cost) for cost in COSTS}
    labels = {}
    for (name, forest), (aim, scorer) in product(forests.items(), scorers.items()):
        tuned = TunedThresholdClassifierCV(_FittedOnce(forest, name), scoring=scorer, random_state=0)
        labels[f"{aim}: tuned threshold, {name}"] = tuned.fit(X, y).predict(problem.X_test)
    _FITS.clear()
    return labels


class _FittedOnce(ClassifierMixin, BaseEstimator):
    """An `estimator` whose fits on the same rows are shared between all copies of one `name`."""

    def __init__(self, estimator: Any, name: str) -> None:
        self.estimator = estimator
        self.name = name

    def fit(self, X: Rows, y: Array) -> "_FittedOnce":
        key = self.name, joblib.hash((X, y))
        if key not in _FITS:
            _FITS[key] = clone(self.estimator).fit(X, y)
        self.fitted_ = _FITS[key]
        self.classes_ = self.fitted_.classes_
        return self

    def predict_proba(self, X: Rows) -> Array:
        return self.fitted_.predict_proba(X)


def _specificity_within_bound(y: Array, labels: Array) -> float:
    """Return the specificity, less a steep charge for misses beyond the bound."""
    return float(np.mean(labels[y == 0] == 0) - 100 * max(np.mean(labels[y == 1] == 0) - BOUND, 0))


def _mean_cost(y: Array, labels: Array, cost: float) -> float:
    return float(np.mean((labels != y) * np.where(y == 1, cost, 1)))
