"""A scikit-learn classifier that tunes itself for its worst class, with no validation set."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import make_scorer, recall_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from tailmargin.auto.fitting import Options, Tuning
from tailmargin.auto.scaling import column_scales
from tailmargin.auto.scorer import Scorer
from tailmargin.checks import Array, bias_penalty, choice, fits_in_memory, number, whole
from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.theory.rules import METHODS

MOST_ROWS = 15_000
_FEWER_ROWS = "Keep every row of the small classes and a random sample of the large ones."


class TailMarginClassifier(ClassifierMixin, BaseEstimator):
    """A kernel margin classifier for imbalanced classes, for up to 15,000 rows.

    Parameters
    ----------
    method : {"auto", "ce", "ma", "cdt", "la", "ma_la"}
        With a fixed `tuning`, "auto" is "ma".
    tuning : {"auto", "theory", "standard"}
        "auto" chooses the strength, the offsets and whatever is left as None, by cross-validation.
    kernel : {"rbf", "linear", "precomputed"}
    rho : float or None
        The bias penalty; infinity is no bias. None is 1 over the kernel's mean diagonal, so 1 for RBF.
    ridge : float or None
        Added to the kernel's diagonal in training. With a fixed `tuning`, None is 3% of the kernel's variance.
    width : float or None
        Of the RBF kernel, after scaling. With a fixed `tuning`, None is half the median distance.
    gamma, tau : float
        The strengths of a fixed `tuning`.
    objective : {"worst_class_error", "balanced_error", "macro_f1"}
    scale : "auto" or bool
        Whether to standardise the columns; "auto" does if their scales differ. They are centred unless it is False.
    random_state : int, RandomState or None
        Seeds the folds.

    Attributes
    ----------
    classes_ : the labels, in the order of every per-class array.
    estimated_errors_ : errors to expect on new data, with `class_error` and its 90% `interval` of shape (c, 2).
        Its `worst_class_error` is the worst class to expect, which is above the largest `class_error`.
    adjustment_ : the margins, temperatures and offsets used.
    settings_ : dict of the `method`, `gamma`, `width` and `ridge` used, and whether the columns were `standardised`.
    """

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
        random_state: Any = 0,
    ) -> None:
        self.method, self.tuning, self.kernel, self.rho, self.ridge = method, tuning, kernel, rho, ridge
        self.width, self.gamma, self.tau, self.objective = width, gamma, tau, objective
        self.scale, self.random_state = scale, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> "TailMarginClassifier":
        """A fit that fails leaves the estimator as it was."""
        before = dict(vars(self))
        try:
            self._fit(X, y)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: ArrayLike, y: ArrayLike) -> Tuning:
        options = self._options()
        rows, classes, labels = self._training_data(X, y)
        untouched = self.kernel == "precomputed" or not self.scale
        centre = np.zeros(rows.shape[1]) if untouched else rows.mean(axis=0, dtype=float)
        scales = np.ones(rows.shape[1]) if untouched else column_scales(rows, self.scale)
        tuning = Tuning(rows if self.kernel == "precomputed" else (rows - centre) / scales, labels, options)
        self._scorer = Scorer(centre, scales, *tuning.predictor())
        self.classes_, self.adjustment_ = classes, tuning.adjustment
        self.settings_ = {**tuning.settings, "standardised": bool((scales != 1).any())}
        self.estimated_errors_ = tuning.errors
        return tuning

    def decision_function(self, X: ArrayLike) -> Array:
        """Scores after offsets, (n, c). For two classes it is the second's lead, (n,)."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> Array:
        winners = self._scores(X).argmax(axis=1)
        return self.classes_[winners]

    def _scores(self, X: ArrayLike) -> Array:
        check_is_fitted(self, "classes_")
        return self._scorer(validate_data(self, X, reset=False))

    def _options(self) -> Options:
        choice("scale", self.scale, ("auto", True, False))
        for name in ("gamma", "tau"):
            if number(name, getattr(self, name)) != 1 and self.tuning == "auto":
                raise InputError(f'tuning="auto" chooses {name} itself. Set tuning="theory" to give your own.')
        state = self.random_state
        seed = (state or np.random).randint(2**31) if state is None or hasattr(state, "randint") else state
        return Options(
            choice("method", self.method, ("auto", *METHODS)),
            choice("tuning", self.tuning, ("auto", "theory", "standard")),
            choice("kernel", self.kernel, ("rbf", "linear", "precomputed")),
            None if self.rho is None else bias_penalty(self.rho),
            None if self.ridge is None else number("ridge", self.ridge, least=0),
            None if self.width is None or self.kernel != "rbf" else number("width", self.width, above=0),
            float(self.gamma),
            float(self.tau),
            choice("objective", self.objective, OBJECTIVES),
            whole("random_state", seed, 0),
        )

    def _training_data(self, X: ArrayLike, y: ArrayLike) -> tuple[Array, Array, Array]:
        precision = [np.float64, np.float32] if self.kernel == "precomputed" else np.float64
        rows, targets = validate_data(self, X, y, dtype=precision)
        if len(rows) > MOST_ROWS:
            raise InputError(
                f"There are {len(rows):,} rows, and a kernel fit takes {MOST_ROWS:,} at most. {_FEWER_ROWS}"
            )
        fits_in_memory(f"A fit on {len(rows):,} rows", 24 * len(rows) ** 2, _FEWER_ROWS)
        check_classification_targets(targets)
        classes, labels = np.unique(targets, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"The labels hold only one class, {classes.tolist()[0]!r}. Add examples of another.")
        if self.kernel == "precomputed" and rows.shape[0] != rows.shape[1]:
            raise InputError(f'With kernel="precomputed", X must be a square Gram matrix; got shape {rows.shape}.')
        return rows, classes, labels


def _worst_class_error(y_true: ArrayLike, y_pred: ArrayLike) -> float:
    return float(1 - recall_score(y_true, y_pred, labels=np.unique(y_true), average=None).min())


# A scorer for `scoring=`. Scikit-learn maximises, so it gives the error with a minus sign.
worst_class_error = make_scorer(_worst_class_error, greater_is_better=False)
