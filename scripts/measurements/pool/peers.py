"""scikit-activeml's rules for choosing rows, and scikit-learn's ways of learning from unlabelled ones."""

from collections.abc import Iterator

import numpy as np
from skactiveml import pool as rules
from skactiveml.classifier import SklearnClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import normalize
from sklearn.semi_supervised import LabelSpreading, SelfTrainingClassifier

from measurements.pool.draws import Draw
from measurements.preparation import preparation
from tailmargin.checks import Array

RULES = ("Badge", "Clue", "DropQuery", "Falcun", "MaxHerding", "TypiClust", "CoreSet")
_UNLABELLED = -1


def _prepared(drawn: Draw, known: Array, others: Array) -> tuple[Array, Array]:
    """Return two sets of rows as numbers, scaled on the first. An embedding's are centred and of unit length."""
    X = drawn.rows(known)
    if isinstance(X, np.ndarray):
        return normalize(X - X.mean(axis=0)), normalize(drawn.rows(others) - X.mean(axis=0))
    steps = Pipeline(preparation(X)).fit(X)
    return steps.transform(X), steps.transform(drawn.rows(others))


def _logistic() -> LogisticRegression:
    return LogisticRegression(C=30, class_weight="balanced", max_iter=200)


def chosen_by(rule: str, drawn: Draw, labelled: Array, free: Array, count: int, seed: int) -> Array:
    """Return the positions among the `free` rows that one of scikit-activeml's `RULES` would label."""
    X, _ = _prepared(drawn, np.r_[labelled, free], free[:1])
    y = np.r_[drawn.labels[labelled], np.full(len(free), np.nan)]
    model = SklearnClassifier(_logistic(), classes=np.unique(drawn.labels[labelled]), random_state=seed)
    needs = {"Clue": {"estimator": model}} | {name: {"clf": model} for name in ("Badge", "DropQuery", "Falcun")}
    strategy = getattr(rules, rule)(random_state=seed)
    return np.asarray(strategy.query(X, y, batch_size=count, **needs.get(rule, {}))) - len(labelled)


def semi_supervised(drawn: Draw) -> Iterator[tuple[str, Array]]:
    """Yield the name of each peer with its settings, and its predictions of the tested rows."""
    X, X_test = _prepared(drawn, np.r_[drawn.labelled, drawn.pool], drawn.tested)
    labels = drawn.labels[drawn.labelled]
    y = np.r_[labels, np.full(len(drawn.pool), _UNLABELLED)]
    for neighbours in (7, 20):
        for alpha in (0.2, 0.9):
            spreading = LabelSpreading("knn", n_neighbors=min(neighbours, len(X) - 1), alpha=alpha).fit(X, y)
            probabilities = np.nan_to_num(spreading.predict_proba(X_test))
            name = f"label spreading/{neighbours} neighbours, alpha {alpha}"
            yield name, probabilities.argmax(axis=1)
            # Dividing by each class's mass makes up for the unequal numbers of labels.
            yield f"{name}, by mass", (probabilities / spreading.label_distributions_.sum(axis=0)).argmax(axis=1)
    for threshold in (0.5, 0.75, 0.95):
        training = SelfTrainingClassifier(_logistic(), threshold=threshold, max_iter=5).fit(X, y)
        yield f"self-training/threshold {threshold}", training.predict(X_test)
