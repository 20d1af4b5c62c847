"""Our offsets and error estimates around any scikit-learn classifier."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags, indexable  # noqa: PLC2701 (documented, despite its name)
from sklearn.utils.validation import check_is_fitted

from tailmargin.checks import Array, choice, whole
from tailmargin.decisions.deciding import Deciding
from tailmargin.decisions.policy import Policy
from tailmargin.decisions.requirement import CONFIDENCE
from tailmargin.errors import GOALS
from tailmargin.estimators.requirements import checked_requirement
from tailmargin.estimators.seeds import seed_of
from tailmargin.estimators.wrapped_labels import with_second_opinion
from tailmargin.estimators.wrapped_record import WrappedRecord
from tailmargin.examples.labelled import Examples, independent_rows
from tailmargin.exceptions import InputError
from tailmargin.flaws.grouping import Grouping, find_grouping, merge_groups_with_copies
from tailmargin.flaws.interpolation import find_parents
from tailmargin.flaws.keys import id_groups
from tailmargin.flaws.repeats import distinct_rows, find_first_copies
from tailmargin.flaws.strays import find_strays
from tailmargin.geometry.scaling import candidate_scalings
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.calibration import fit_temperature, probabilities
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.folds import group_folds, held_out_from_folds
from tailmargin.held_out.hopeless import warn_of_hopeless
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.model.model import as_decision
from tailmargin.new_data.baseline import Baseline, missing_record
from tailmargin.new_data.batch import BatchSample, Scored
from tailmargin.new_data.priors import shares_of
from tailmargin.new_data.verdict import BatchCheck
from tailmargin.spelling import ARGUMENTS, quoted
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.python_data import comparable_rows, labelled_examples
from tailmargin.tables.records import are_records, frame_of_records
from tailmargin.tables.table import Table

_SMOOTHING = 1e-4  # added to each probability, since the logarithm of zero would be beyond any offset


class TunedOffsetClassifier(Deciding, ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """A wrapper that moves any classifier's boundaries to help its worst class, by one offset for each class.

    It is scikit-learn's `TunedThresholdClassifierCV` for any number of classes. The offsets are chosen on held-out
    folds, and subtracted from the log of `predict_proba`, or else from `decision_function`. The novelty of inputs that
    are neither a table nor a matrix, such as texts, is judged by the classifier's scores alone.

    Parameters
    ----------
    estimator : classifier or pipeline
        The classifier to wrap. Give it balanced class weights if it takes them.
    objective : {"worst_class_error", "minimax", "balanced_error", "macro_f1"}
        What to choose the offsets for, as in `TailMarginClassifier`.
    priors : None, "training", list or dict
        The class shares of the data to predict on, as in `TailMarginClassifier`.
    max_errors, confidence, costs : dict or None, float, and dict or None
        Bounds on some classes' errors, and what errors cost, as in `TailMarginClassifier`.
    cv : int
        The number of folds. A group's rows share a fold, and so do copies of a row, and the near copies,
        subjects and stretches of time that the columns of numbers show. Rows that SMOTE made up are left out.
    random_state : int, RandomState or None
        The seed of the folds.

    Attributes
    ----------
    estimator_ : classifier
        The classifier, fitted on all rows.
    classes_ : array of shape (c,)
        The labels, in the order of every per-class array.
    estimated_errors_ : EstimatedErrors
        The errors to expect on new data, with 90% intervals.
    offsets_ : array of shape (c,)
        What is subtracted from the classifier's scores, if there are no priors.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    >>> model = tm.TunedOffsetClassifier(LinearDiscriminantAnalysis()).fit(X, y)
    >>> model.predict(X[[0, 70, 135]])
    array([0, 1, 2])
    >>> model.predict_proba(X).shape, model.decision_function(X).shape, model.predict_set(X).shape
    ((136, 3), (136, 3), (136, 3))
    >>> bool(model.novelty(10 * X[:1])[0] > 0.95), model.check(10 * X).shifted
    (True, True)
    >>> model.with_priors("training").with_max_errors({0: 0.05}).with_costs({2: 10}).predict(X[:1])
    array([0])
    >>> model.operating_points(2).shape[1]
    13
    """

    def __init__(
        self,
        estimator: Any,
        *,
        objective: str = "worst_class_error",
        priors: Any = None,
        max_errors: Mapping[Any, float] | None = None,
        confidence: float = CONFIDENCE,
        costs: Mapping[Any, float] | None = None,
        cv: int = 5,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.objective = objective
        self.priors = priors
        self.max_errors = max_errors
        self.confidence = confidence
        self.costs = costs
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> "TunedOffsetClassifier":
        """Fit the classifier, choose its offsets and estimate its errors.

        Parameters
        ----------
        X : whatever the classifier takes
            The n training examples.
        y : array of shape (n,)
            Their labels. Rows whose label is missing are skipped.
        groups : array of shape (n,), optional
            Rows with equal values share a fold.

        Returns
        -------
        TunedOffsetClassifier
            This estimator.
        """
        objective = choice("objective", self.objective, GOALS)
        fold_count = whole("cv", self.cv, 2)
        if not hasattr(self.estimator, "predict_proba") and not hasattr(self.estimator, "decision_function"):
            raise InputError(
                "estimator has neither predict_proba nor decision_function, so it has no scores to offset."
            )
        examples = labelled_examples(y, groups)
        requirement = checked_requirement(self, examples)
        (X,) = indexable(X)
        has_label = np.isin(np.arange(len(np.asarray(y))), examples.origin.rows)
        if not has_label.all():
            X = self._rows(X, has_label, has_label)
        # Before anything else reads X, since the classifier's own errors say best what is wrong with it.
        fitted = clone(self.estimator).fit(X, examples.classes[examples.labels])
        examples.check()

        grouping = self._grouping(X, examples)
        grouping.warn(examples.classes, examples.labels, ARGUMENTS)
        examples = replace(examples, inputs=np.arange(len(examples)))
        if grouping.parents is not None:
            real = distinct_rows(grouping.parents)
            X, examples, grouping = _safe_indexing(X, real), examples.take(real), grouping.take(real)
            fitted = clone(self.estimator).fit(X, examples.classes[examples.labels])

        counts = examples.counts
        strays = find_strays(examples.classes, counts, objective)
        strays.warn(ARGUMENTS)
        assessment = Assessment(
            self._cross_validate(fitted, X, examples, grouping.groups, fold_count), objective, strays=strays.mask
        )
        has_features = not get_tags(self).input_tags.pairwise
        assessment = with_second_opinion(assessment, X if has_features else None, examples)
        assessment.noise.warn(ARGUMENTS)
        warn_of_hopeless(examples.classes[assessment.hopeless], ARGUMENTS.setting("objective", "minimax"))
        errors = replace(assessment.errors, counts=counts).given(
            grouping,
            lambda: estimate_errors(self._cross_validate(fitted, X, examples, None, fold_count), assessment.offsets),
        )
        record = WrappedRecord.of(assessment, errors, X if has_features else None, examples)
        shares = shares_of(self.priors, examples.classes, counts)
        if shares is not None or not requirement.is_empty:
            rule = record.baseline.rule_for(shares)
            record = replace(record, policy=Policy.meeting(requirement, rule, record.baseline, examples.classes))
        self.hold(record)
        self.estimator_ = fitted
        self.classes_ = examples.classes
        self.offsets_ = assessment.offsets
        self._temperature = fit_temperature(assessment.trusted, assessment.offsets)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(fitted, name):
                setattr(self, name, getattr(fitted, name))
        return self

    @property
    def held_out_(self) -> HeldOutRecord | None:
        """The training examples' held-out scores. An estimator of an early release has none."""
        check_is_fitted(self, "offsets_")
        return None if self._record is None else self._record.record

    @property
    def baseline(self) -> Baseline:
        return self._checked_record().baseline

    def current_policy(self) -> Policy:
        check_is_fitted(self, "offsets_")
        return Policy() if self._record is None else self._record.policy

    def with_policy(self, policy: Policy, **parameters: Any) -> Self:
        changed = copy.copy(self).set_params(**parameters)
        changed.hold(replace(self._checked_record(), policy=policy))
        return changed

    def hold(self, record: WrappedRecord) -> None:
        self._record: WrappedRecord | None = record
        self.estimated_errors_ = record.errors if record.policy.is_default else record.policy.errors(record.baseline)

    def probabilities_of(self, scores: Array) -> Array:
        policy = self.current_policy()
        temperature = self._temperature if policy.rule is None else 1.0
        return probabilities(policy.for_probabilities(scores, self.offsets_), temperature)

    def predict(self, X: Any) -> Array:
        """Give each row its label.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.

        Returns
        -------
        array of shape (n,)
            Labels from `classes_`.
        """
        winners = self._decisions(X).argmax(axis=1)
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> Array:
        """Give each class's probability, where the classes have the shares `priors` or else equal ones.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.

        Returns
        -------
        array of shape (n, c)
            The columns follow `classes_`. Without bounds or costs, `predict` gives the likeliest class.
        """
        return self.probabilities_of(self._offset_scores(X))

    def decision_function(self, X: Any) -> Array:
        """Give the scores that decide the labels, after the offsets and any priors, bounds and costs.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.

        Returns
        -------
        array of shape (n, c), or (n,) for two classes
            For two classes it is the second's lead, as in scikit-learn.
        """
        return as_decision(self._decisions(X))

    def predict_set(self, X: Any, coverage: float = 0.9) -> Array:
        """Give each row a set of likely classes. Priors do not change the sets.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.
        coverage : float
            How often a set is to hold the true class, as a mean over the classes.

        Returns
        -------
        array of bool of shape (n, c)
            Whether each class is in the row's set. A set is empty where no class is likely enough.
        """
        return self._checked_record().baseline.sets([Scored(None, self._offset_scores(X))], coverage)

    def novelty(self, X: Any) -> Array:
        """Say how unlike every class each row is.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.

        Returns
        -------
        array of shape (n,)
            Values from 0 to 1. About 5% of ordinary rows are above 0.95.
        """
        return self._checked_record().baseline.novelty(self._scored(X))

    def check(self, X: Any) -> BatchCheck:
        """Judge whether a batch of at least 20 unlabelled rows is like the training data.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows.

        Returns
        -------
        BatchCheck
            Whether the batch has `shifted`, and the class shares and the accuracy to expect on it.
        """
        return self._checked_record().baseline.check(
            BatchSample.of([self._scored(X)]), self.current_policy().for_labels
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. That of an earlier release lacks some parameters, and may have no record."""
        super().__setstate__(
            {**dict.fromkeys(("priors", "max_errors", "costs", "_record")), "confidence": CONFIDENCE} | state
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _grouping(self, X: Any, examples: Examples) -> Grouping:
        """Return what to hold out together. Of a frame with other columns too, those of numbers are searched."""
        if get_tags(self).input_tags.pairwise:
            return Grouping(examples.groups)
        labels = examples.labels
        named = times = None
        if isinstance(frame := as_pandas(X), pd.DataFrame):
            X = frame.select_dtypes("number")
            named = id_groups(Table.of(frame), labels)
            for _, dates in frame.select_dtypes(["datetime", "datetimetz"]).iloc[:, :1].items():
                times = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
            if not X.shape[1]:
                X = np.zeros((len(labels), 1))
        rows, are_numbers = comparable_rows(X)
        if not are_numbers:
            return Grouping(examples.groups)
        points = candidate_scalings(rows, "auto", np.zeros(rows.shape[1], dtype=bool))[0].apply(rows)
        return find_grouping(points, labels, examples.groups, times, named, find_parents(rows, labels))

    def _cross_validate(
        self, fitted: Any, X: Any, examples: Examples, groups: Array | None, fold_count: int
    ) -> HeldOutScores:
        """Return each row's scores from a copy of the classifier that was fitted on the other folds.

        The only examples of a class are never left out. They keep their scores from the classifier `fitted` on all
        rows, and nothing is known of their class's error.
        """
        labels = examples.labels
        first_copies = find_first_copies(comparable_rows(X)[0], labels)
        groups = merge_groups_with_copies(independent_rows(len(labels)) if groups is None else groups, first_copies)
        folds = group_folds(labels, groups, seed_of(self.random_state), fold_count)
        scores = _scores(fitted, X)
        for fold in range(folds.max() + 1):
            trained = folds != fold
            model = clone(self.estimator).fit(self._rows(X, trained, trained), examples.classes[labels[trained]])
            scores[~trained] = _scores(model, self._rows(X, ~trained, trained))
        held_out = held_out_from_folds(scores, labels, folds, groups, distinct_rows(first_copies))
        return replace(held_out, examples=HeldOutExamples.of(None, held_out.rows, groups, first_copies))

    def _rows(self, X: Any, wanted: Array, trained: Array) -> Any:
        """Return the rows of the mask `wanted`. Of a precomputed kernel, only the `trained` rows' columns are kept."""
        X = _safe_indexing(X, np.flatnonzero(wanted))
        return _safe_indexing(X, np.flatnonzero(trained), axis=1) if get_tags(self).input_tags.pairwise else X

    def _new_inputs(self, X: Any) -> Any:
        """Return dicts as a frame if the classifier was fitted on one, and all else as it is."""
        check_is_fitted(self, "offsets_")
        if not are_records(X) or not hasattr(self, "feature_names_in_"):
            return X
        frame = frame_of_records(X)
        if missing := [name for name in self.feature_names_in_ if name not in frame]:
            raise InputError(f"The rows have no {quoted(missing)}. Give each a value, or None for a gap.")
        return frame[self.feature_names_in_].fillna(np.nan).infer_objects()

    def _offset_scores(self, X: Any) -> Array:
        X = self._new_inputs(X)
        return _scores(self.estimator_, X) - self.offsets_

    def _decisions(self, X: Any) -> Array:
        """Return the scores (n, c) whose largest gives each row's label."""
        return self.current_policy().for_labels(self._offset_scores(X), self.offsets_)

    def _checked_record(self) -> WrappedRecord:
        check_is_fitted(self, "offsets_")
        if self._record is None:
            raise missing_record("It is from an earlier release, so fit it again.")
        return self._record

    def _scored(self, X: Any) -> Scored:
        scores = self._offset_scores(X)  # first, since the classifier's own errors say best what is wrong with X
        return Scored(self._checked_record().features(self._new_inputs(X)), scores)


def _scores(model: Any, X: Any) -> Array:
    """Return a fitted classifier's scores (n, c): its log-probabilities, or else its decision function."""
    if hasattr(model, "predict_proba"):
        return np.log(np.asarray(model.predict_proba(X), dtype=float) + _SMOOTHING)
    if getattr(_innermost(model), "decision_function_shape", "ovr") != "ovr":
        raise InputError('The estimator must give one score for each class. Set decision_function_shape="ovr".')
    scores = np.asarray(model.decision_function(X), dtype=float)
    return np.column_stack([-scores, scores]) / 2 if scores.ndim == 1 else scores


def _innermost(model: Any) -> Any:
    """Return the classifier that gives a fitted model its scores, inside any pipelines, searches and other wrappers."""
    if isinstance(model, Pipeline):
        return _innermost(model[-1])
    for name in ("best_estimator_", "final_estimator_", "estimator_"):
        if hasattr(model, name):
            return _innermost(getattr(model, name))
    return model
