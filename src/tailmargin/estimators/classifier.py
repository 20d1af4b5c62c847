"""A scikit-learn classifier that tunes itself for its worst class, with no validation set."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence, Sized
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import EncoderChoice, FitOptions
from tailmargin.checks import Array, bias_penalty, choice, number, whole
from tailmargin.decisions.deciding import Deciding
from tailmargin.decisions.policy import Policy
from tailmargin.decisions.requirement import CONFIDENCE
from tailmargin.errors import GOALS
from tailmargin.estimators.encoded_inputs import (
    column_name,
    examples_in_list,
    examples_in_table,
    is_table,
    new_table,
)
from tailmargin.estimators.requirements import checked_requirement
from tailmargin.estimators.seeds import seed_of
from tailmargin.examples.labelled import Examples, row_count
from tailmargin.exceptions import InputError
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.margin.rank import checked_rank
from tailmargin.margin.task import no_progress
from tailmargin.model.model import Model, python_dialect
from tailmargin.model.readers.accept import holds_strings, with_records_as_table
from tailmargin.model.readers.table import TableReader
from tailmargin.model.released.pickles import upgraded_classifier_state
from tailmargin.new_data.baseline import Baseline
from tailmargin.new_data.verdict import BatchCheck
from tailmargin.spelling import ARGUMENTS
from tailmargin.tables.encoded_columns import EncodedColumns
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.kinds import checked_kinds
from tailmargin.tables.python_data import checked_rows, python_examples, python_pool
from tailmargin.tables.records import are_records
from tailmargin.tables.table import Table
from tailmargin.terminal import working
from tailmargin.theory.rules import METHODS


class TailMarginClassifier(Deciding, ClassifierMixin, TransformerMixin, BaseEstimator):
    """A classifier for imbalanced classes, which tunes itself and estimates its errors with no validation set.

    It takes arrays, sparse matrices, and frames of pandas, polars or Arrow with categories, dates and missing values as
    they are. With an `encoder` it also takes texts and images, and only then imports torch. New rows may also be a
    dict or a list of dicts. The defaults suit most data.

    Parameters
    ----------
    method : {"auto", "ce", "ma", "cdt", "la", "ma_la"}
        Cross-entropy, margin adjustment, class-dependent temperature, logit adjustment, or margins with offsets. With a
        fixed `tuning`, "auto" is "ma".
    tuning : {"auto", "theory", "standard"}
        "auto" chooses the strength, the offsets and whatever is left as None, by held-out scores. The other two are
        fixed: the paper's formulas in the class sizes, and the field's.
    kernel : {"rbf", "linear", "precomputed"}
        With "precomputed", `X` holds the kernel's values against the training rows.
    rho : float or None
        The penalty on the bias, where infinity is no bias. None is 1 over the kernel's mean diagonal, so 1 for RBF.
    ridge : float or None
        What is added to the kernel's diagonal in training. With a fixed `tuning`, None is 3% of the kernel's variance.
    width : float or None
        The width of the RBF kernel, after scaling. With a fixed `tuning`, None is half the median distance.
    gamma, tau : float
        The strengths of a fixed `tuning`: `gamma` for margins and temperatures, and `tau` for offsets.
    objective : {"worst_class_error", "minimax", "balanced_error", "macro_f1"}
        What to tune for. The default also minds the balanced error and passes over a hopeless class, and "minimax" does
        neither.
    priors : None, "training", list or dict
        The class shares of the data to predict on. With them the labels make the fewest errors in all, and the
        probabilities hold for such data. With None, the labels serve the `objective`.
    max_errors : dict or None
        The largest error for some labels, as in `{"fraud": 0.1}`. The other classes get what room is left. A bound that
        the examples cannot show is refused.
    confidence : float
        The chance that all those bounds hold on new data like the training data.
    costs : dict or None
        What an error on some labels costs, where the others cost 1. The labels then have the least expected cost at the
        shares `priors`, or else at those of training. Neither bounds nor costs change the probabilities.
    scale : "auto" or bool
        Whether to standardise the columns; "auto" does if their scales differ. Unless False, dense ones are centred.
    rank : "auto", "full", "low" or int
        "full" holds the kernel matrix. The others do not, and approximate an RBF kernel on that many landmarks.
        "auto" is "full" up to 15,000 rows, or fewer where `tuning="auto"` has little to gain from it.
    trees : bool
        Whether the default RBF model may add randomised trees on a table: data with categories or in mixed units.
    decimal : {None, ".", ","}
        The decimal mark of numbers that are held as text, where a value such as "1,234" leaves it in doubt.
    dates : {None, "dmy", "mdy"}
        How to read dates that are held as text, where a value such as "01/02/2024" leaves it in doubt.
    kinds : dict or None
        How to read columns, by name or for an array by index, as in `{"zip": "category"}`. A kind is "number",
        "boolean", "category", "date", "duration" or "ignore". Other columns' kinds are found from their cells.
    encoder : str, path or None
        A Hugging Face name or a folder, or "auto" for the default of the commands. `X` is then a list of texts, image
        paths or PIL images, or a frame with columns of texts or a column of paths.
    text : str, list of str or None
        The frame's columns of texts. With an `encoder`, None is those that look like texts.
    image : str or None
        The frame's column of image paths. Like `text`, it brings the default encoder if there is none.
    with_columns : bool
        Whether to use the frame's other columns too, weighted against the texts or images by held-out scores.
    image_size : int or None
        The side of the images that the encoder sees. None is its own.
    keep_examples : bool
        Whether the model may hold training rows and rare categories. It is then exact, and as private as the data.
    verbose : bool
        Whether a long fit shows its progress.
    random_state : int, RandomState or None
        The seed of the samples, folds and trees.

    Attributes
    ----------
    classes_ : array of shape (c,)
        The labels, in the order of every per-class array.
    estimated_errors_ : EstimatedErrors
        The errors to expect on new data, with 90% intervals.
    adjustment_ : Adjustment
        The margins and temperatures that were used, and the offsets that apply without priors.
    settings_ : dict
        The `method`, `gamma`, `width` and `ridge` that were used, the `rank` of an approximated kernel, the `trees`'
        share of the scores, and whether the columns were `standardised`. With several texts or `with_columns`, `shares`
        says how much each counts. `unused` names the columns that do not count. `class_names` is there if the names
        served as examples, and `suggested` if `fit` was given that. With a pool, `unlabelled` holds its `rows`, whether
        it was `used`, and the `reason`.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> model = tm.TailMarginClassifier().fit(X, y)
    >>> print(model.estimated_errors_.interval[:, 1].argmax())  # the rare class's error may be the highest
    2
    >>> model.predict(X[[0, 70, 135]])
    array([0, 1, 2])
    >>> model.predict_proba(X).shape, model.decision_function(X).shape
    ((136, 3), (136, 3))
    >>> model.predict_set(X[:1], coverage=0.9)
    array([[ True, False, False]])
    >>> bool(model.novelty(10 * X[:1])[0] > 0.95)
    True
    >>> model.check(10 * X).shifted
    True
    >>> model.with_priors("training").with_max_errors({0: 0.05}).with_costs({2: 10}).predict(X[:1])
    array([0])
    >>> model.operating_points(2).shape[1], model.transform(X).shape
    (13, (136, 13))
    >>> model.save("wine.model")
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
        priors: Any = None,
        max_errors: Mapping[Any, float] | None = None,
        confidence: float = CONFIDENCE,
        costs: Mapping[Any, float] | None = None,
        scale: bool | str = "auto",
        rank: str | int = "auto",
        trees: bool = True,
        decimal: str | None = None,
        dates: str | None = None,
        kinds: Mapping[str | int, str] | None = None,
        encoder: str | os.PathLike[str] | None = None,
        text: str | Sequence[str] | None = None,
        image: str | None = None,
        with_columns: bool = False,
        image_size: int | None = None,
        keep_examples: bool = False,
        verbose: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.method = method
        self.tuning = tuning
        self.kernel = kernel
        self.rho = rho
        self.ridge = ridge
        self.width = width
        self.gamma = gamma
        self.tau = tau
        self.objective = objective
        self.priors = priors
        self.max_errors = max_errors
        self.confidence = confidence
        self.costs = costs
        self.scale = scale
        self.rank = rank
        self.trees = trees
        self.decimal = decimal
        self.dates = dates
        self.kinds = kinds
        self.encoder = encoder
        self.text = text
        self.image = image
        self.with_columns = with_columns
        self.image_size = image_size
        self.keep_examples = keep_examples
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        unlabelled: ArrayLike | None = None,
        suggested: bool = False,
    ) -> "TailMarginClassifier":
        """Choose the settings, train the model and estimate its errors. A failed fit changes nothing.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d), or n texts or images
            The training examples. Do not resample them.
        y : array of shape (n,)
            Their labels. Rows whose label is missing are skipped. Among numbers, -1 is a class, with a warning if it
            could mean no label and `y` is not categorical.
        groups : array of shape (n,), optional
            Rows with equal values, such as one patient's, are held out together. Without it, near copies and rows in
            time order are found and held out together, with a warning.
        unlabelled : like `X`, optional
            A pool of rows with any class shares, which may hold rows of no class. Held-out scores decide whether it is
            used. `settings_["unlabelled"]` has the verdict, and a warning says if it is not.
        suggested : bool
            Whether `suggest_labels` chose rows of `X`. The pool or the rows with no label then set the offsets, the
            estimate and novelty, as they do unasked if they are clearly easier.

        Returns
        -------
        TailMarginClassifier
            This estimator.
        """
        before = dict(vars(self))
        try:
            options = self._options()
            examples = self._texts_or_images(X, y, groups) if self._encodes else self._examples(X, y, groups)
            pool = None if unlabelled is None else self._pool(unlabelled, X)
            examples = replace(examples, pool=pool, suggested=choice("suggested", suggested, (True, False)))
            requirement = checked_requirement(self, examples)
            with working("Fitting") if self.verbose else nullcontext(no_progress) as progress:
                fit = fit_model(examples, options, progress)
            model = fit.model.with_policy(fit.model.policy_for(self.priors, requirement))
            if fit.pool is not None and not fit.pool.used:
                warnings.warn(str(fit.pool), stacklevel=2)
        except BaseException:
            self.__dict__ = before
            raise
        self.adjustment_ = fit.adjustment
        self.hold(model)
        return self

    def hold(self, model: Model) -> None:
        self._model = model
        self.classes_ = model.classes_
        self.estimated_errors_ = model.estimated_errors_
        self.settings_ = model.settings_

    @property
    def held_out_(self) -> HeldOutRecord | None:
        """The training examples' held-out scores. An estimator of an early release has none."""
        check_is_fitted(self, "classes_")
        return self._model.held_out_

    @property
    def baseline(self) -> Baseline:
        check_is_fitted(self, "classes_")
        return self._model.baseline

    def current_policy(self) -> Policy:
        check_is_fitted(self, "classes_")
        return self._model.policy

    def with_policy(self, policy: Policy, **parameters: Any) -> Self:
        changed = copy.copy(self).set_params(**parameters)
        changed.hold(self._model.with_policy(policy))
        return changed

    def probabilities_of(self, scores: Array) -> Array:
        return self._model.probabilities_of(scores)

    def predict(self, X: ArrayLike) -> Array:
        """Give each row its label.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        array of shape (n,)
            Labels from `classes_`.
        """
        inputs = self._new_inputs(X)
        return self._model.predict(inputs).astype(self.classes_.dtype, copy=False)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Give each class's probability, where the classes have the shares `priors` or else equal ones.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        array of shape (n, c)
            The columns follow `classes_`. Without bounds or costs, `predict` gives the likeliest class.
        """
        inputs = self._new_inputs(X)
        return self._model.predict_proba(inputs)

    def decision_function(self, X: ArrayLike) -> Array:
        """Give the scores that decide the labels, after the offsets and any priors, bounds and costs.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        array of shape (n, c), or (n,) for two classes
            For two classes it is the second's lead, as in scikit-learn.
        """
        inputs = self._new_inputs(X)
        return self._model.decision_function(inputs)

    def predict_set(self, X: ArrayLike, coverage: float = 0.9) -> Array:
        """Give each row a set of likely classes. Priors do not change the sets.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.
        coverage : float
            How often a set is to hold the true class, as a mean over the classes.

        Returns
        -------
        array of bool of shape (n, c)
            Whether each class is in the row's set. A set is empty where no class is likely enough.
        """
        inputs = self._new_inputs(X)
        return self._model.predict_set(inputs, coverage)

    def novelty(self, X: ArrayLike) -> Array:
        """Say how unlike every class each row is.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        array of shape (n,)
            Values from 0 to 1. About 5% of ordinary rows are above 0.95.
        """
        inputs = self._new_inputs(X)
        return self._model.novelty(inputs)

    def check(self, X: ArrayLike) -> BatchCheck:
        """Judge whether a batch of at least 20 unlabelled rows is like the training data.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        BatchCheck
            Whether the batch has `shifted`, and the class shares and the accuracy to expect on it.
        """
        inputs = self._new_inputs(X)
        return self._model.check(inputs)

    def transform(self, X: ArrayLike) -> Any:
        """Give the features that the model reads, before any scaling: embeddings, or a table's encoded columns.

        Parameters
        ----------
        X : like the `X` of `fit`
            The n new rows, texts or images.

        Returns
        -------
        array of shape (n, d)
            It is sparse if `X` is.
        """
        inputs = self._new_inputs(X)
        return self._model.transform(inputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file with no pickle, which `tailmargin.load` and the commands open.

        The file holds no training row, unless `keep_examples` is set.

        Parameters
        ----------
        path : str or path
            The file to write. Its folder is made if it is missing.
        """
        check_is_fitted(self, "classes_")
        self._model.save(path, keep_examples=self.keep_examples)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        takes_features = self.kernel != "precomputed"
        tags.input_tags.pairwise = not takes_features
        tags.input_tags.sparse = takes_features
        tags.input_tags.allow_nan = takes_features
        tags.input_tags.string = takes_features
        tags.input_tags.one_d_array = self._encodes
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_classifier_state(state))

    @property
    def _encodes(self) -> bool:
        return any(value is not None for value in (self.encoder, self.text, self.image))

    def _examples(self, X: Any, y: Any, groups: Any) -> Examples:
        """Return the labelled rows of `X` as they are."""
        if not self._encodes and (self.with_columns or self.image_size is not None):
            raise InputError(
                "with_columns and image_size need an encoder. Set encoder, text or image, or leave them out."
            )
        if not self._encodes and holds_strings(X):
            raise InputError('X is a list of strings. To learn from texts or image paths, set encoder="auto".')
        precomputed = self.kernel == "precomputed"
        rows = self._validated(X, reset=True, as_matrix=precomputed)
        kinds = self.kinds
        if isinstance(kinds, Mapping):
            kinds = {column_name(rows, column): kind for column, kind in kinds.items()}
        dialect = replace(python_dialect(self.decimal, self.dates), kinds=checked_kinds("kinds", kinds))
        return python_examples(rows, y, groups, dialect, precomputed)

    def _texts_or_images(self, X: Any, y: Any, groups: Any) -> Examples:
        """Return the labelled texts or images of `X`, beside any other columns that are used."""
        if self.kernel == "precomputed" or sparse.issparse(X):
            raise InputError("An encoder reads texts or images, and not a kernel or a sparse matrix. Leave it out.")
        with_columns = choice("with_columns", self.with_columns, (True, False))
        if is_table(X):
            texts = [self.text] if isinstance(self.text, str | int) else list(() if self.text is None else self.text)
            names = [column_name(X, column) for column in texts]
            image = None if self.image is None else column_name(X, self.image)
            asked = EncodedColumns.asked(names, image, with_columns, ARGUMENTS) if names or image else None
            examples = self._examples(X, y, groups)
            self._training_columns = examples.inputs.columns
            return examples_in_table(examples, asked, with_columns)
        if with_columns or self.kinds:
            raise InputError("with_columns and kinds are for a data frame, and X has no columns. Leave them out.")
        for name in ("n_features_in_", "feature_names_in_", "_training_columns"):
            self.__dict__.pop(name, None)
        named = "images" if self.image is not None else "texts" if self.text is not None else None
        return examples_in_list(X, y, groups, named)

    def _encoder_choice(self) -> EncoderChoice:
        if self.encoder is not None and not isinstance(self.encoder, str | os.PathLike):
            raise InputError(f'encoder must be a Hugging Face name, a folder or "auto"; got {self.encoder!r:.60}.')
        model = None if self.encoder in (None, "auto") else os.fspath(self.encoder)
        size = None if self.image_size is None else whole("image_size", self.image_size)
        return EncoderChoice(model, size=size, quiet=not self.verbose)

    def _pool(self, unlabelled: Any, X: Any) -> Any:
        """Return the `unlabelled` rows as the model's reader takes them."""
        if self.kernel == "precomputed":
            raise InputError('unlabelled needs features, and kernel="precomputed" has none. Use another kernel.')
        unlabelled = as_pandas(unlabelled)
        if not isinstance(unlabelled, Sized) or isinstance(unlabelled, str):
            raise InputError(f"unlabelled must hold rows, texts or images, as X does; got {unlabelled!r:.60}.")
        if not row_count(unlabelled) or (self._encodes and not (is_table(X) and is_table(unlabelled))):
            return unlabelled
        return python_pool(unlabelled, "unlabelled", checked_rows(X), python_dialect(self.decimal, self.dates))

    def _validated(self, X: Any, reset: bool, as_matrix: bool) -> Any:
        """Return `X` checked by scikit-learn, which with `reset` records its columns and otherwise compares them.

        It becomes a matrix of finite numbers if it is sparse or wanted `as_matrix`.
        """
        if as_matrix or sparse.issparse(X):
            sparse_form = False if self.kernel == "precomputed" else "csr"
            X = validate_data(
                self, as_pandas(X), reset=reset, accept_sparse=sparse_form, dtype=[np.float64, np.float32]
            )
            return sparse.csr_array(X) if sparse.issparse(X) else X
        X = checked_rows(X, self)
        validate_data(self, X, reset=reset, skip_check_array=True)
        return X

    def _new_inputs(self, X: ArrayLike) -> Any:
        """Return `X` as the model should be given it. As in all of scikit-learn, columns are matched by position."""
        check_is_fitted(self, "classes_")
        dialect = python_dialect(self.decimal, self.dates)
        if are_records(X):  # whose keys have no order
            return with_records_as_table(X, self._model.reader.table_columns, dialect)
        if self._encodes and not (is_table(X) and hasattr(self, "_training_columns")):
            return X
        if self._encodes:
            return new_table(self._validated(X, reset=False, as_matrix=False), self._training_columns, dialect)
        reader = self._model.reader
        rows = self._validated(X, reset=False, as_matrix=not isinstance(reader, TableReader))
        if not isinstance(reader, TableReader) or (sparse.issparse(rows) and reader.columns.plain):
            return rows
        table = Table.of(rows.toarray() if sparse.issparse(rows) else rows, dialect=dialect)
        return replace(table, columns=reader.training_columns)

    def _options(self) -> FitOptions:
        """Return the parameters, or raise an error that names the first wrong one."""
        for name in ("gamma", "tau"):
            if number(name, getattr(self, name)) != 1 and self.tuning == "auto":
                raise InputError(f'tuning="auto" chooses {name} itself. Set tuning="theory" to give your own.')
        return FitOptions(
            method=choice("method", self.method, ("auto", *METHODS)),
            tuning=choice("tuning", self.tuning, ("auto", "theory", "standard")),
            kernel=choice("kernel", self.kernel, ("rbf", "linear", "precomputed")),
            rho=None if self.rho is None else bias_penalty(self.rho),
            ridge=None if self.ridge is None else number("ridge", self.ridge, least=0),
            width=None if self.width is None or self.kernel != "rbf" else number("width", self.width, above=0),
            gamma=float(self.gamma),
            tau=float(self.tau),
            objective=choice("objective", self.objective, GOALS),
            scale=choice("scale", self.scale, ("auto", True, False)),
            rank=checked_rank("rank", self.rank),
            trees=choice("trees", self.trees, (True, False)),
            seed=seed_of(self.random_state),
            keep_examples=choice("keep_examples", self.keep_examples, (True, False)),
            encoder=self._encoder_choice(),
        )
