"""What people use today, each with its settings chosen by cross-validation on the training data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from imblearn.ensemble import BalancedBaggingClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from tailmargin.checks import Array
from tailmargin.errors import Errors

Predictor = Callable[[Array], Array]
PEERS = ("logistic", "svc", "smote", "bagging")
_FOLDS = StratifiedKFold(3, shuffle=True, random_state=0)


def _held_out_cost(model: Any, X: Array, y: Array) -> float:
    """Worst-class plus balanced error: the worst class alone ties often when a class has five examples."""
    errors = Errors.from_predictions(y, cross_val_predict(model, X, y, cv=_FOLDS), np.bincount(y))
    return errors.worst_class_error + errors.balanced_error


def _logistic(strength: float, **options: Any) -> LogisticRegression:
    return LogisticRegression(C=strength, max_iter=200, tol=1e-3, **options)


def fit_peer(name: str, X: Array, y: Array, standardise: bool) -> Predictor:
    """Features are centred and scaled to a mean squared norm of 1, so that one grid suits every dataset."""
    scaler = StandardScaler(with_std=standardise).fit(X)
    unit = np.sqrt(scaler.transform(X).var(axis=0).sum())

    def prepare(rows: Array) -> Array:
        return scaler.transform(rows) / unit

    Z = prepare(X)
    if name == "svc":
        kernels = {gamma: rbf_kernel(Z, gamma=gamma).astype(float) for gamma in (0.1, 0.3, 1.0)}
        settings = [
            (gamma, SVC(C=strength, kernel="precomputed", class_weight="balanced"))
            for gamma in kernels
            for strength in (0.03, 0.1, 0.3, 1, 3, 10, 100)
        ]
        gamma, svc = min(settings, key=lambda setting: _held_out_cost(setting[1], kernels[setting[0]], y))
        svc.fit(kernels[gamma], y)
        return lambda rows: svc.predict(rbf_kernel(prepare(rows), Z, gamma=gamma))
    if name == "logistic":
        models = [_logistic(strength, class_weight="balanced") for strength in (0.003, 0.03, 0.3, 3, 30, 300)]
    elif name == "smote":
        neighbours = min(5, np.bincount(y).min() * 2 // 3 - 1)
        models = [
            make_pipeline(SMOTE(k_neighbors=neighbours, random_state=0), _logistic(strength))
            for strength in (0.003, 0.03, 0.3, 3, 30)
        ]
    else:
        models = [
            BalancedBaggingClassifier(
                _logistic(strength), n_estimators=30, bootstrap=False, replacement=False, random_state=0
            )
            for strength in (0.3, 3, 30, 300)
        ]
    model = clone(min(models, key=lambda candidate: _held_out_cost(candidate, Z, y))).fit(Z, y)
    return lambda rows: model.predict(prepare(rows))
