"""Our offsets and error estimates around any scikit-learn classifier."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.validation import check_is_fitted

from tailmargin.auto.calibration import probabilities, temperature
from tailmargin.auto.folds import group_folds, joined
from tailmargin.auto.offsets import GOALS, warn_of_hopeless
from tailmargin.auto.search import Verdict, from_folds
from tailmargin.auto.targets import Targets, seed_of
from tailmargin.checks import Array, choice, whole
from tailmargin.data.table import comparable_rows
from tailmargin.exceptions import InputError
from tailmargin.margin.repeats import distinct, first_copies

_SOFTENING = 1e-4  # a probability of zero would be beyond any offset


class TunedOffsetClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Moves a classifier's boundaries to help its worst class, by one offset for each class.

    It is scikit-learn's `TunedThresholdClassifierCV` for any number of classes. The offsets are chosen on held-out
    folds, and subtracted from the log of `predict_proba`, or else from `decision_function`.

    Parameters
    ----------
    estimator : a classifier or pipeline. Give it balanced class weights if it takes them.
    objective : {"worst_class_error", "minimax", "balanced_error", "macro_f1"}
    cv : int
        The number of folds. A group's rows share a fold, and so do copies of a row.
    random_state : int, RandomState or None
        Seeds the folds.

    Attributes
    ----------
    estimator_ : the classifier, fitted on all rows.
    classes_, estimated_errors_ : as for `TailMarginClassifier`.
    offsets_ : one for each class.
    """

    def __init__(
        self, estimator: Any, *, objective: str = "worst_class_error", cv: int = 5, random_state: Any = 0
    ) -> None:
        self.estimator, self.objective, self.cv, self.random_state = estimator, objective, cv, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> "TunedOffsetClassifier":
        objective, count = choice("objective", self.objective, GOALS), whole("cv", self.cv, 2)
        if not hasattr(self.estimator, "predict_proba") and not hasattr(self.estimator, "decision_function"):
            raise InputError(
                "estimator has neither predict_proba nor decision_function, so it has no scores to offset."
            )
        targets = Targets.of(y, groups)
        (X,) = indexable(X)
        X, labels = X if targets.labelled.all() else self._rows(X, targets.labelled, targets.labelled), targets.labels
        whole_fit = clone(self.estimator).fit(X, targets.classes[labels])
        targets.check()
        first = first_copies(comparable_rows(X), labels)
        units = joined(np.arange(len(labels)) if targets.groups is None else targets.groups, first)
        folds = group_folds(labels, units, seed_of(self.random_state), count)
        # The only examples of a class are never left out, and nothing is known of its error.
        scores, kept = _scores(whole_fit, X), distinct(first)
        for fold in range(folds.max() + 1):
            trained = folds != fold
            model = clone(self.estimator).fit(self._rows(X, trained, trained), targets.classes[labels[trained]])
            scores[~trained] = _scores(model, self._rows(X, ~trained, trained))
        verdict = Verdict(from_folds(scores, labels, folds, units, kept), objective)
        warn_of_hopeless(targets.classes[verdict.hopeless])
        self.estimator_, self.classes_, self.offsets_ = whole_fit, targets.classes, verdict.offsets
        self.estimated_errors_ = replace(verdict.errors, counts=np.bincount(labels))
        self._temperature = temperature(verdict.held_out.evidence, verdict.offsets)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(whole_fit, name):
                setattr(self, name, getattr(whole_fit, name))
        return self

    def _rows(self, X: Any, rows: Array, trained: Array) -> Any:
        X = _safe_indexing(X, np.flatnonzero(rows))
        return _safe_indexing(X, np.flatnonzero(trained), axis=1) if get_tags(self).input_tags.pairwise else X

    def _offset_scores(self, X: Any) -> Array:
        check_is_fitted(self, "offsets_")
        return _scores(self.estimator_, X) - self.offsets_

    def decision_function(self, X: Any) -> Array:
        """Scores after offsets, (n, c). For two classes it is the second's lead, (n,)."""
        scores = self._offset_scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        winners = self._offset_scores(X).argmax(axis=1)
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> Array:
        """For data in which all classes are equally common. The likeliest class is the one that `predict` gives."""
        return probabilities(self._offset_scores(X), self._temperature)


def _scores(model: Any, X: Any) -> Array:
    if hasattr(model, "predict_proba"):
        return np.log(np.asarray(model.predict_proba(X), dtype=float) + _SOFTENING)
    if getattr(model, "decision_function_shape", "ovr") != "ovr":
        raise InputError('The estimator must give one score for each class. Set decision_function_shape="ovr".')
    scores = np.asarray(model.decision_function(X), dtype=float)
    return np.column_stack([-scores, scores]) / 2 if scores.ndim == 1 else scores
