"""What people use today, each with its settings chosen by cross-validation on the training data.

Nothing here calls tailmargin, so a peer's measurements outlive a change to it.
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from imblearn.ensemble import BalancedBaggingClassifier, BalancedRandomForestClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import recall_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import normalize
from sklearn.svm import SVC

from measurements.preparation import preparation
from measurements.problems.sources import Rows
from tailmargin.checks import Array

EMBEDDING_PEERS = ("probe", "class_mean", "logistic")
# These refit on resampled copies or on pairs of classes, which takes many minutes where classes are many.
FEW_CLASS_PEERS = ("svc", "smote", "bagging")
TABLE_PEERS = ("forest", "boosting", "logistic", "svc")
_FOLDS = StratifiedKFold(3, shuffle=True, random_state=0)


class Probe(ClassifierMixin, BaseEstimator):
    """The logit-adjusted linear probe of long-tail research, or with no `C`, the nearest class mean by cosine.

    Rows are centred on the mean of the class means and scaled to unit length.
    """

    def __init__(self, C: float | None = None) -> None:
        self.C = C

    def fit(self, X: Array, y: Array) -> "Probe":
        self.classes_, counts = np.unique(y, return_counts=True)
        self.centre_ = np.mean([X[y == k].mean(axis=0) for k in self.classes_], axis=0)
        Z = normalize(X - self.centre_)
        self.means_ = normalize([Z[y == k].mean(axis=0) for k in self.classes_])
        self.offsets_ = np.log(counts)
        self.model_ = _logistic(self.C).fit(Z, y) if self.C else None
        return self

    def predict(self, X: Array) -> Array:
        Z = normalize(X - self.centre_)
        scores = Z @ self.means_.T if self.model_ is None else self.model_.predict_log_proba(Z) - self.offsets_
        return self.classes_[scores.argmax(axis=1)]


def _logistic(strength: float, **options: object) -> LogisticRegression:
    return LogisticRegression(C=strength, max_iter=200, **options)


def _candidates(name: str, y: Array) -> Sequence[BaseEstimator]:
    """Return a peer at each of its settings, for features with a mean squared norm of 1."""
    if name == "probe":
        return [Probe(strength) for strength in (0.3, 1, 3, 10, 100)]
    if name == "svc":
        return [
            SVC(C=strength, gamma=gamma, class_weight="balanced") for gamma in (0.1, 0.5) for strength in (0.1, 1, 10)
        ]
    if name == "logistic":
        return [_logistic(strength, class_weight="balanced", tol=1e-3) for strength in (0.03, 0.3, 3, 30, 300)]
    if name == "smote":
        sampler = SMOTE(k_neighbors=min(5, np.bincount(y).min() * 2 // 3 - 1), random_state=0)
        return [make_pipeline(sampler, _logistic(strength, tol=1e-3)) for strength in (0.03, 0.3, 3)]
    if name == "bagging":
        options = {"n_estimators": 30, "bootstrap": False, "replacement": False, "random_state": 0}
        return [BalancedBaggingClassifier(_logistic(strength, tol=1e-3), **options) for strength in (3, 30)]
    if name == "forest":
        grid = [("sqrt", 1), ("sqrt", 4), (0.4, 2)]
        return [
            BalancedRandomForestClassifier(max_features=tried, min_samples_leaf=leaf, random_state=0)
            for tried, leaf in grid
        ]
    if name in ("boosting", "plain_boosting"):
        shared: dict[str, Any] = {"class_weight": "balanced", "n_jobs": 1, "verbose": -1, "random_state": 0}
        defaults = (31, 100, 20)
        sizes = [(4, 30, 20), (4, 100, 10), (12, 50, 10), defaults] if name == "boosting" else [defaults]
        return [
            LGBMClassifier(num_leaves=leaves, n_estimators=rounds, min_child_samples=least, **shared)
            for leaves, rounds, least in sizes
        ]
    return [Probe()]


def _class_errors(y: Array, predictions: Array) -> Array:
    """Return them (c,) as scikit-learn rounds them, which decides ties between settings."""
    return 1 - recall_score(y, predictions, average=None)


def _held_out_cost(model: BaseEstimator, X: Array, y: Array) -> float:
    """Return the worst-class plus the balanced error. The worst class alone ties often when a class is tiny."""
    errors = _class_errors(y, cross_val_predict(model, X, y, cv=_FOLDS))
    return errors.max() + errors.mean()


def tuned_peer(name: str, X: Rows, y: Array) -> Pipeline:
    """Return the peer at its best setting, not yet fitted."""
    steps = preparation(X)
    Z = X
    for _, step in steps:
        Z = step.transform(Z)
    candidates = _candidates(name, y)
    best = min(candidates, key=lambda model: _held_out_cost(model, Z, y)) if candidates[1:] else candidates[0]
    return Pipeline([*steps, ("model", best)])


def measure_peer(name: str, X: Rows, y: Array, X_test: Rows, y_test: Array) -> dict[str, Array | float]:
    """Return a peer's test errors, and the seconds that it took to tune and fit."""
    start = time.process_time()
    model = tuned_peer(name, X, y).fit(X, y)
    seconds = time.process_time() - start
    return {"class_error": _class_errors(y_test, model.predict(X_test)), "seconds": seconds}


def cleanlab_audit(X: Array, y: Array) -> tuple[Array, Array]:
    """Return cleanlab's suspicion (n,) of each label and its flags (n,), from a cross-validated logistic regression.

    The regression's strength is the one with the best held-out likelihood.
    """
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    Z = normalize(X - X.mean(axis=0))
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    tried = [cross_val_predict(_logistic(C), Z, y, cv=folds, method="predict_proba") for C in (1, 3, 10, 30)]
    probabilities = max(tried, key=lambda each: np.log(each[np.arange(len(y)), y] + 1e-12).sum()).astype(float)
    suspicion = 1 - get_label_quality_scores(y, probabilities)
    return suspicion, find_label_issues(y, probabilities, n_jobs=1)
