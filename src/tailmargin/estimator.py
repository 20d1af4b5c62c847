"""A scikit-learn classifier that tunes itself for its worst class, with no validation set."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import make_scorer, recall_score
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from tailmargin.auto.calibration import temperature
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.auto.offsets import GOALS, warn_of_hopeless
from tailmargin.auto.scaling import mixed_units, scalings
from tailmargin.auto.scorer import Scorer, rescaled
from tailmargin.auto.targets import Targets, seed_of
from tailmargin.checks import Array, bias_penalty, choice, number
from tailmargin.data.columns import Columns
from tailmargin.data.table import Table
from tailmargin.exceptions import InputError
from tailmargin.margin.problems import Progress
from tailmargin.margin.repeats import interpolated_classes
from tailmargin.margin.space import checked_rank
from tailmargin.terminal import working
from tailmargin.theory.rules import METHODS


class TailMarginClassifier(ClassifierMixin, BaseEstimator):
    """A kernel margin classifier for imbalanced classes.

    It takes arrays, sparse matrices, and data frames with categories, dates and missing values as they are.

    Parameters
    ----------
    method : {"auto", "ce", "ma", "cdt", "la", "ma_la"}
        With a fixed `tuning`, "auto" is "ma".
    tuning : {"auto", "theory", "standard"}
        "auto" chooses the strength, the offsets and whatever is left as None, by held-out scores.
    kernel : {"rbf", "linear", "precomputed"}
    rho : float or None
        The bias penalty; infinity is no bias. None is 1 over the kernel's mean diagonal, so 1 for RBF.
    ridge : float or None
        Added to the kernel's diagonal in training. With a fixed `tuning`, None is 3% of the kernel's variance.
    width : float or None
        Of the RBF kernel, after scaling. With a fixed `tuning`, None is half the median distance.
    gamma, tau : float
        The strengths of a fixed `tuning`.
    objective : {"worst_class_error", "minimax", "balanced_error", "macro_f1"}
        The default also minds the balanced error and passes over a hopeless class. "minimax" does neither.
    scale : "auto" or bool
        Whether to standardise the columns; "auto" does if their scales differ. Unless False, dense ones are centred.
    rank : "auto", "full", "low" or int
        "full" holds the kernel matrix. The others do not, and approximate an RBF kernel on that many landmarks.
        "auto" is "full" up to 15,000 rows, or fewer where `tuning="auto"` has little to gain from it.
    trees : bool
        Whether the default RBF model may add randomised trees on a table: data with categories or in mixed units.
    verbose : bool
        Whether a long fit shows its progress.
    random_state : int, RandomState or None
        Seeds the samples, folds and trees.

    Attributes
    ----------
    classes_ : the labels, in the order of every per-class array.
    estimated_errors_ : errors to expect on new data, with `class_error` and its 90% `interval` of shape (c, 2).
        Its `worst_class_error` is the worst class to expect, which is above the largest `class_error`.
    adjustment_ : the margins, temperatures and offsets used.
    settings_ : dict of the `method`, `gamma`, `width` and `ridge` used, the `rank` of an approximated kernel, the
        `trees`' share of the scores, and whether the columns were `standardised`.
    """

    # For estimators that were pickled without them.
    rank: str | int = "auto"
    trees, verbose = True, False
    _columns: Columns | None = None

    def __init__(
        self,
        method: str = "auto",
        tuning: str = "auto",
        kernel: str = "rbf",
        rho: float | None = None,
        ridge: float | None = None,
        *,
        width: float | None = None,
        gamma: float = 1.0,
        tau: float = 1.0,
        objective: str = "worst_class_error",
        scale: bool | str = "auto",
        rank: str | int = "auto",
        trees: bool = True,
        verbose: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.method, self.tuning, self.kernel, self.rho, self.ridge = method, tuning, kernel, rho, ridge
        self.width, self.gamma, self.tau, self.objective = width, gamma, tau, objective
        self.scale, self.rank, self.trees, self.verbose, self.random_state = scale, rank, trees, verbose, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs, features = tags.input_tags, self.kernel != "precomputed"
        inputs.pairwise, inputs.sparse, inputs.allow_nan, inputs.string = not features, features, features, features
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> "TailMarginClassifier":
        """Rows with equal `groups`, such as one patient's, are held out together. A failed fit changes nothing."""
        before = dict(vars(self))
        try:
            with working("Fitting") if self.verbose else nullcontext(lambda detail: None) as progress:
                self._fit(X, y, groups, progress)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: ArrayLike, groups: Any = None, progress: Progress = lambda detail: None) -> Tuning:
        options, given = self._options(), self._validated(X, reset=True)
        targets = Targets.of(y, groups)
        check_consistent_length(given, targets.labelled)
        targets.check()
        rows = self._training_rows(given, targets)
        tuning, centre, scales = self._scaled(rows, targets, options, progress)
        self._scorer = Scorer(
            centre, scales, *tuning.predictor(), temperature(tuning.verdict.held_out.evidence, tuning.verdict.offsets)
        )
        self.classes_, self.adjustment_, self.estimated_errors_ = targets.classes, tuning.adjustment, tuning.errors
        self.settings_ = {**tuning.settings, "standardised": bool((scales != 1).any())}
        warn_of_hopeless(self.classes_[tuning.verdict.hopeless])
        if self.kernel != "precomputed" and len(suspects := interpolated_classes(tuning.points, tuning.labels)):
            warnings.warn(
                f"Many rows of {', '.join(map(repr, self.classes_[suspects].tolist()[:10]))} lie on lines between "
                "others, as SMOTE makes them. "
                "Their estimated errors are then far too low. Fit on the original rows.",
                stacklevel=3,
            )
        return tuning

    def _validated(self, X: Any, reset: bool) -> Any:
        """A `Table`, or else a sparse or precomputed matrix."""
        if isinstance(X, Table):
            return X
        if self.kernel == "precomputed" or sparse.issparse(X) or not (reset or self._columns):
            sparse_form = self.kernel != "precomputed" and "csr"
            X = validate_data(self, X, reset=reset, accept_sparse=sparse_form, dtype=[np.float64, np.float32])
            return sparse.csr_array(X) if sparse.issparse(X) else X
        if not isinstance(X, pd.DataFrame) or X.empty or any(dtype.kind == "c" for dtype in X.dtypes):
            mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
            X = check_array(
                np.array(X, dtype=object) if mixed else X, dtype=None, ensure_all_finite=False, estimator=self
            )
        validate_data(self, X, reset=reset, skip_check_array=True)
        return Table.of(X)

    def _training_rows(self, given: Any, targets: Targets) -> Any:
        self._columns, labelled = None, targets.labelled
        if self.kernel == "precomputed":
            if given.shape[0] != given.shape[1] or not labelled.all():
                raise InputError(
                    f'With kernel="precomputed", X must be a square Gram matrix of labelled rows; '
                    f"got shape {given.shape}."
                )
            return given
        if not isinstance(given, Table):
            return given if labelled.all() else given[labelled]
        given = given.take(labelled)
        self._columns = Columns.of(given, targets.labels, keep_numbers=self.tuning != "auto")
        return self._columns.encode(given)

    def _scaled(self, rows: Any, targets: Targets, options: Options, progress: Progress) -> tuple[Tuning, Array, Array]:
        """Where it is not plain whether to standardise, held-out scores decide."""
        untouched = self.kernel == "precomputed" or not self.scale
        centre = np.zeros(rows.shape[1]) if untouched or sparse.issparse(rows) else rows.mean(axis=0, dtype=float)
        indicators = self._columns.indicators if self._columns else np.zeros(rows.shape[1], dtype=bool)
        may_add_trees = self.trees and (options.method, options.tuning, options.kernel) == ("auto", "auto", "rbf")
        found: list[tuple[Tuning, Array, Array]] = []
        for scales in scalings(rows, not untouched and self.scale, indicators)[: 2 if options.tuning == "auto" else 1]:
            table = may_add_trees and bool(indicators.any() or (scales != 1).any())
            points = rows if self.kernel == "precomputed" else rescaled(rows, centre, scales)
            found.append(
                (
                    Tuning(points, targets.labels, replace(options, table=table), targets.groups, progress),
                    centre,
                    scales,
                )
            )
        verdicts = [tuning.searched.trial(tuning.start).verdict for tuning, *_ in found if len(found) > 1]
        if (
            options.tuning != "auto"
            and self.scale == "auto"
            and not untouched
            and (cause := mixed_units(found[0][0].points))
        ):
            warnings.warn(f"{cause} Set scale=True, unless that is intended.", stacklevel=4)
        return found[bool(verdicts) and verdicts[1].beats(verdicts[0])]

    def decision_function(self, X: ArrayLike) -> Array:
        """Scores after offsets, (n, c). For two classes it is the second's lead, (n,)."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> Array:
        winners = self._scores(X).argmax(axis=1)
        return self.classes_[winners]

    def predict_proba(self, X: ArrayLike) -> Array:
        """For data in which all classes are equally common. The likeliest class is the one that `predict` gives."""
        scores = self._scores(X)
        return self._scorer.probabilities(scores)

    def _scores(self, X: ArrayLike) -> Array:
        check_is_fitted(self, "classes_")
        given = self._validated(X, reset=False)
        if self._columns is not None and not (self._columns.plain and sparse.issparse(given)):
            given = self._columns.encode(given if isinstance(given, Table) else Table.of(given.toarray()))
        return self._scorer(given)

    def _options(self) -> Options:
        choice("scale", self.scale, ("auto", True, False))
        choice("trees", self.trees, (True, False))
        for name in ("gamma", "tau"):
            if number(name, getattr(self, name)) != 1 and self.tuning == "auto":
                raise InputError(f'tuning="auto" chooses {name} itself. Set tuning="theory" to give your own.')
        return Options(
            choice("method", self.method, ("auto", *METHODS)),
            choice("tuning", self.tuning, ("auto", "theory", "standard")),
            choice("kernel", self.kernel, ("rbf", "linear", "precomputed")),
            None if self.rho is None else bias_penalty(self.rho),
            None if self.ridge is None else number("ridge", self.ridge, least=0),
            None if self.width is None or self.kernel != "rbf" else number("width", self.width, above=0),
            float(self.gamma),
            float(self.tau),
            choice("objective", self.objective, GOALS),
            seed_of(self.random_state),
            checked_rank("rank", self.rank),
        )


def _worst_class_error(y_true: ArrayLike, y_pred: ArrayLike) -> float:
    return float(1 - recall_score(y_true, y_pred, labels=np.unique(y_true), average=None).min())


# A scorer for `scoring=`. Scikit-learn maximises, so it gives the error with a minus sign.
worst_class_error = make_scorer(_worst_class_error, greater_is_better=False)
