"""What people use today, each with its settings chosen by cross-validation on the training data."""

from typing import Any

import numpy as np
from imblearn.ensemble import BalancedBaggingClassifier, BalancedRandomForestClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, normalize
from sklearn.svm import SVC

from tailmargin.checks import Array
from tailmargin.errors import Errors

VECTOR_PEERS = ("probe", "class_mean", "logistic", "svc", "smote", "bagging")
TABLE_PEERS = ("forest", "boosting", "logistic", "svc")
_FOLDS = StratifiedKFold(3, shuffle=True, random_state=0)


class Probe(ClassifierMixin, BaseEstimator):
    """The logit-adjusted linear probe of long-tail research, or with no `C`, the nearest class mean by cosine.

    Rows are centred on the mean of the class means and scaled to unit length.
    """

    def __init__(self, C: float | None = None, tau: float = 1.0) -> None:
        self.C, self.tau = C, tau

    def fit(self, X: Array, y: Array) -> "Probe":
        self.classes_, counts = np.unique(y, return_counts=True)
        self.centre_ = np.mean([X[y == k].mean(axis=0) for k in self.classes_], axis=0)
        Z = normalize(X - self.centre_)
        self.means_, self.offsets_ = (
            normalize([Z[y == k].mean(axis=0) for k in self.classes_]),
            self.tau * np.log(counts),
        )
        self.model_ = self.C and _logistic(self.C).fit(Z, y)
        return self

    def predict(self, X: Array) -> Array:
        Z = normalize(X - self.centre_)
        return (self.model_.predict_log_proba(Z) - self.offsets_ if self.C else Z @ self.means_.T).argmax(axis=1)


def _logistic(strength: float, **options: Any) -> LogisticRegression:
    return LogisticRegression(C=strength, max_iter=200, **options)


def _candidates(name: str, y: Array) -> list[Any]:
    """For features with a mean squared norm of 1, so that one grid suits every dataset."""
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
        options = {"class_weight": "balanced", "n_jobs": 1, "verbose": -1, "random_state": 0}
        grid = [(4, 30, 20), (4, 100, 10), (12, 50, 10)] * (name == "boosting") + [(31, 100, 20)]  # the defaults
        return [
            LGBMClassifier(num_leaves=leaves, n_estimators=rounds, min_child_samples=least, **options)
            for leaves, rounds, least in grid
        ]
    return [Probe()]


def _held_out_cost(model: Any, X: Array, y: Array) -> float:
    """Worst-class plus balanced error: the worst class alone ties often when a class has five examples."""
    errors = Errors.from_predictions(y, cross_val_predict(model, X, y, cv=_FOLDS), np.bincount(y))
    return errors.worst_class_error + errors.balanced_error


def tuned_peer(name: str, X: Any, y: Array) -> Pipeline:
    """Not yet fitted. A table's gaps are filled, its numbers standardised and its categories one-hot encoded."""
    prepare: Any = StandardScaler(with_std=False)
    if not isinstance(X, np.ndarray):
        numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
        words = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        prepare = make_column_transformer((numbers, make_column_selector(dtype_include="number")), remainder=words)
    Z = prepare.fit_transform(X)
    unit, candidates = np.sqrt(Z.var(axis=0).sum()), _candidates(name, y)
    best = min(candidates, key=lambda model: _held_out_cost(model, Z / unit, y)) if candidates[1:] else candidates[0]
    return Pipeline([("prepare", prepare), ("unit", FunctionTransformer(lambda Z: Z / unit)), ("model", best)])
