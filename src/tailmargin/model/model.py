"""A trained model, whichever entry point trained it."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tailmargin.checks import Array, choice
from tailmargin.decisions.deciding import Deciding
from tailmargin.decisions.policy import Policy
from tailmargin.encoders.spec import stored_path
from tailmargin.errors import Errors
from tailmargin.examples.origin import Origin
from tailmargin.exceptions import InputError, Notes, warn_of
from tailmargin.files import write_arrays
from tailmargin.held_out.calibration import fit_temperature, probabilities
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.linalg import blocks
from tailmargin.model import file_format
from tailmargin.model.readers.accept import with_records_as_table
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.model.sharing.examples import without_examples
from tailmargin.model.sharing.parts import Parts
from tailmargin.model.training_rows import TrainingRows
from tailmargin.new_data.baseline import Baseline, missing_record
from tailmargin.new_data.batch import BatchSample, Scored
from tailmargin.new_data.priors import class_indices
from tailmargin.new_data.reference import Reference
from tailmargin.new_data.verdict import BatchCheck
from tailmargin.runs.results import Section
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.kinds import matrix_columns

_BLOCK_SCORES = 10**6


@dataclass(eq=False, repr=False)  # It is never changed, but shap sets an attribute of its own copy.
class Model(Deciding):
    """A trained classifier, as `tailmargin.load` returns it.

    It predicts on what it was trained on: a frame, an array or a sparse matrix; a list of texts; or image paths or PIL
    images. A table's columns are matched by name, and its rows may also be a dict or a list of dicts. To scikit-learn
    it is a fitted classifier, and calling it gives `predict_proba`. What the reference does not list may change.

    Attributes
    ----------
    classes_ : array of shape (c,)
        The labels, in the order of every per-class array.
    held_out_ : HeldOutRecord or None
        The training examples' held-out scores, if there are any.
    settings_ : dict
        What was chosen in training, such as the kernel's `width`.
    keeps_examples : bool
        Whether it may hold training rows, as the model of a run or of an earlier release does.
    label : str
        The name of the column of classes.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> tm.TailMarginClassifier().fit(X, y).save("wine.model")
    >>> model = tm.load("wine.model")
    >>> model.predict(X[[0, 70, 135]])
    array([0, 1, 2])
    >>> model.predict_proba(X).shape, model.decision_function(X).shape, model.predict_set(X).shape
    ((136, 3), (136, 3), (136, 3))
    >>> bool(model.novelty(10 * X[:1])[0] > 0.95), model.check(10 * X).shifted
    (True, True)
    >>> model.with_priors([0.2, 0.3, 0.5]).save("shop.model")
    >>> tm.load("shop.model").priors_
    array([0.2, 0.3, 0.5])
    >>> model.with_max_errors({0: 0.05}).with_costs({2: 10}).score(X, y) > 0.9
    True
    >>> list(model.operating_points(2).columns[:5])
    ['threshold', 'recall', 'false_alarms', 'precision', 'flagged']
    >>> model.transform(X).shape
    (136, 13)
    """

    reader: Reader
    scorer: Scorer
    classes_: Array
    label: str = "label"
    errors: Errors | Section | None = None  # under the default policy
    held_out_: HeldOutRecord | None = None
    settings_: dict[str, Any] = field(default_factory=dict)
    reference: Reference | None = None
    policy: Policy = field(default_factory=Policy)
    keeps_examples: bool = True
    training_rows: TrainingRows | None = None

    @cached_property
    def estimated_errors_(self) -> Errors | Section | None:
        """The errors to expect on new data, or None if nothing is known of them.

        They have `class_error` (c,), `worst_class_error` and `balanced_error`. Those that come from held-out scores are
        `EstimatedErrors`, with a 90% `interval` (c, 2).
        """
        return self.errors if self.policy.is_default else self.policy.errors(self.baseline)

    @cached_property
    def feature_names_in_(self) -> Array:
        """The names of the training table's columns, if it had any."""
        names = self.reader.training_columns
        if names == matrix_columns(len(names)):
            raise AttributeError("This model was not trained on named columns.")
        return np.array(names, dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of the training data's columns, if it had any."""
        if not self.reader.training_columns:
            raise AttributeError("This model was not trained on columns.")
        return len(self.reader.training_columns)

    def predict(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> Array:
        """Give each row its label.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal : {None, ".", ","}
            The decimal mark of a table's numbers that are held as text. None is that of training.
        dates : {None, "dmy", "mdy"}
            The order of a table's dates that are held as text. None is that of training.

        Returns
        -------
        array of shape (n,)
            Labels from `classes_`.
        """
        winners = [scores.argmax(axis=1) for scores in self._all_scores(inputs, decimal, dates)]
        return self.classes_[np.concatenate(winners)]

    def predict_proba(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> Array:
        """Give each class's probability, where the classes have the shares `priors_` or else equal ones.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        array of shape (n, c)
            The columns follow `classes_`. Without bounds or costs, `predict` gives the likeliest class.
        """
        self.check_probabilities()
        return np.concatenate([self.probabilities_of(rows.scores) for rows in self._all_blocks(inputs, decimal, dates)])

    __call__ = predict_proba

    def decision_function(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> Array:
        """Give the scores that decide the labels, after the offsets and any priors, bounds and costs.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        array of shape (n, c), or (n,) for two classes
            For two classes it is the second's lead, as in scikit-learn.
        """
        return as_decision(np.concatenate(list(self._all_scores(inputs, decimal, dates))))

    def predict_set(
        self, inputs: Any, coverage: float = 0.9, *, decimal: str | None = None, dates: str | None = None
    ) -> Array:
        """Give each row a set of likely classes. Priors do not change the sets.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        coverage : float
            How often a set is to hold the true class, as a mean over the classes.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        array of bool of shape (n, c)
            Whether each class is in the row's set. A set is empty where no class is likely enough.
        """
        return self.baseline.sets(self._all_blocks(inputs, decimal, dates), coverage)

    def novelty(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> Array:
        """Say how unlike every class each row is.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        array of shape (n,)
            Values from 0 to 1. About 5% of ordinary rows are above 0.95.
        """
        baseline = self.baseline
        return np.concatenate([baseline.novelty(rows) for rows in self._all_blocks(inputs, decimal, dates)])

    def check(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> BatchCheck:
        """Judge whether a batch of at least 20 unlabelled rows is like the training data.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        BatchCheck
            Whether the batch has `shifted`, and the class shares and the accuracy to expect on it.
        """
        return self.check_sample(BatchSample.of(self._all_blocks(inputs, decimal, dates)))

    def transform(self, inputs: Any, *, decimal: str | None = None, dates: str | None = None) -> Any:
        """Give the features that the model reads, before any scaling: embeddings, or a table's encoded columns.

        Parameters
        ----------
        inputs : what the model was trained on
            The n new rows, texts or images.
        decimal, dates : str or None
            They overrule how a table is read, as in `predict`.

        Returns
        -------
        array of shape (n, d)
            It is sparse if the inputs are.
        """
        notes = Notes()
        parts = list(self._feature_blocks(inputs, notes, python_dialect(decimal, dates)))
        warn_of(notes)
        return parts[0].copy() if len(parts) == 1 else np.concatenate(parts)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the accuracy, as scikit-learn's classifiers do.

        Parameters
        ----------
        X : what the model was trained on
            The n new rows, texts or images.
        y : array of shape (n,)
            Their labels. The number 1 is the class "1" too.
        sample_weight : array of shape (n,), optional
            How much each row counts.

        Returns
        -------
        float
            The share of the rows that get their label.
        """
        from sklearn.metrics import accuracy_score  # scikit-learn takes a second to import

        given, predicted = (class_indices(each, self.classes_, "y", True) for each in (np.ravel(y), self.predict(X)))
        return float(accuracy_score(given, predicted, sample_weight=sample_weight))

    def fit(self, X: Any, y: Any) -> NoReturn:
        """Refuse. scikit-learn knows an estimator by this method."""
        raise InputError(
            "A loaded model cannot be fitted again. Fit a new TailMarginClassifier, or to keep this one as it is, "
            "wrap it in sklearn.frozen.FrozenEstimator."
        )

    def save(self, path: str | os.PathLike[str], *, keep_examples: bool = False) -> None:
        """Write the model to one file with no pickle, which `tailmargin.load` and the commands open.

        Parameters
        ----------
        path : str or path
            The file to write. Its folder is made if it is missing.
        keep_examples : bool
            Whether to write any training rows and rare categories that the model holds, as that of a run does. Without
            them the file is fit to share, and its scores differ a little from such a model's.
        """
        path = Path(path).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file to save the model in.")
        model = self if choice("keep_examples", keep_examples, (True, False)) else self.without_examples()
        path.parent.mkdir(parents=True, exist_ok=True)
        replace(model, reader=model.reader.with_paths(partial(stored_path, model_file=path))).write(path)
        if model.keeps_examples:
            warnings.warn(
                f"{path} holds training rows, with their labels and places. Share it only as you would the data.",
                stacklevel=2,
            )

    def write(self, path: Path) -> None:
        """Write the model as it is, with any examples and absolute paths."""
        write_arrays(path, _arrays_of(self), file_format.FORMAT)

    def without_examples(self, matrix: Array | None = None) -> "Model":
        """Return the model that is fit to share. The kernel `matrix` of the scorer's points, if any, saves time."""
        if not self.keeps_examples:
            return self
        parts = without_examples(Parts(self.reader, self.scorer, self.errors, self.held_out_, self.reference), matrix)
        training_rows = self.training_rows and self.training_rows.fit_to_share(self.reader, parts.reader)
        model = replace(self, **vars(parts), keeps_examples=False, training_rows=training_rows)
        return model.with_policy(model.policy_meeting(self.policy.requirement))  # since its scores have changed

    @property
    def has_baseline(self) -> bool:
        return self.reference is not None and self.held_out_ is not None and not self.held_out_.held_out.uninformative

    @cached_property
    def baseline(self) -> Baseline:
        """What new rows are measured against. It raises for a model that has no held-out scores."""
        if self.held_out_ is None or self.reference is None or not isinstance(self.errors, EstimatedErrors):
            raise missing_record(
                "Fit it again. A new `tailmargin fit` has them. So has a new run on real data that has theory=auto and "
                "backbone=linear or rbf, or that has backbone.refit."
            )
        return Baseline(
            self.held_out_,
            self.reference,
            self.scorer.offsets,
            self.errors,
            self.scorer.for_novelty,
            self.reader.column_names,
            self.reader.table_columns,
        )

    def check_sample(self, sample: BatchSample) -> BatchCheck:
        """Return what `check` does, for a `sample` of the batch that has been scored."""
        return self.baseline.check(sample, self.policy.for_labels)

    def score_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Scored]:
        """Yield the features and the scores of `inputs`, in consecutive blocks of bounded size."""
        for features in self._feature_blocks(inputs, notes, dialect):
            yield from self.score_features(features)

    def score_features(self, features: Any) -> Iterator[Scored]:
        """Yield the reader's `features` (n, d) with their scores, as `score_blocks` does."""
        if features.shape[1] != self.scorer.feature_count:
            raise InputError("The features have changed since the model was trained. Restore them, or train it again.")
        for rows in blocks(features.shape[0], max(1, _BLOCK_SCORES // len(self.classes_))):
            block = features[rows]
            yield Scored(block, self.scorer(block))

    def decisions(self, rows: Scored) -> Array:
        """Return the scores (n, c) whose largest gives the label of each of these `rows`."""
        return self.policy.for_labels(rows.scores, self.scorer.offsets)

    def probabilities_of(self, scores: Array) -> Array:
        """Return the probabilities (n, c) of the scorer's `scores` (n, c). With no temperature they only rank rows."""
        temperature = (self.scorer.temperature or 1.0) if self.policy.rule is None else 1.0
        return probabilities(self.policy.for_probabilities(scores, self.scorer.offsets), temperature)

    def current_policy(self) -> Policy:
        return self.policy

    def with_policy(self, policy: Policy, **parameters: Any) -> "Model":
        return replace(self, policy=policy)

    def check_probabilities(self) -> None:
        """Raise if the model has no probabilities, and warn if they are not calibrated."""
        if self.policy.rule is not None:
            return
        if self.scorer.temperature is None:
            raise InputError(
                "This model has no probabilities, since it holds no held-out scores to calibrate them on. "
                "A new `tailmargin fit` has them. So has a new run on real data with solver=exact and theory=auto."
            )
        if not self.scorer.calibrated:
            warnings.warn(
                "These probabilities are the network's own softmax, and are not calibrated. A run with "
                "backbone.refit has calibrated ones.",
                stacklevel=3,
            )

    def with_held_out(self, held_out: HeldOutScores, origin: Origin) -> "Model":
        """Return the model with a record of its `held_out` scores, and with probabilities calibrated on them."""
        scorer = replace(self.scorer, temperature=fit_temperature(held_out, self.scorer.offsets), calibrated=True)
        record = HeldOutRecord.of(held_out, origin)
        known = TrainingRows.of(held_out, self.reader, scorer)
        return replace(self, scorer=scorer, held_out_=record, reference=Reference.of(held_out), training_rows=known)

    def _feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Any]:
        return self.reader.feature_blocks(
            with_records_as_table(inputs, self.reader.table_columns, dialect), notes, dialect
        )

    def _all_blocks(self, inputs: Any, decimal: str | None, dates: str | None) -> Iterator[Scored]:
        notes = Notes()
        yield from self.score_blocks(inputs, notes, python_dialect(decimal, dates))
        warn_of(notes)

    def _all_scores(self, inputs: Any, decimal: str | None, dates: str | None) -> Iterator[Array]:
        return map(self.decisions, self._all_blocks(inputs, decimal, dates))

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags

        inputs = InputTags(sparse=True, string=True, allow_nan=self.reader.table_columns is not None)
        return Tags("classifier", TargetTags(required=True), classifier_tags=ClassifierTags(), input_tags=inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays of the file, so that a pickle has a format version and outlives changes to the parts."""
        return unpickled, (file_format.FORMAT, {name: np.asarray(each) for name, each in _arrays_of(self).items()})

    def __repr__(self) -> str:
        return f"<Model of {len(self.classes_):,} classes, for {self.reader.noun}>"


def python_dialect(decimal: str | None, dates: str | None) -> Dialect:
    """Return the dialect for the Python arguments of these names, after checking them."""
    return Dialect(
        decimal=choice("decimal", decimal, (None, ".", ",")), dates=choice("dates", dates, (None, "dmy", "mdy"))
    )


def as_decision(scores: Array) -> Array:
    """Return `scores` (n, c) as scikit-learn's `decision_function` does: for two classes, the second's lead (n,)."""
    return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores


def _arrays_of(model: Model) -> dict[str, Any]:
    """Return all that the model's file holds, but for its version."""
    return {
        "label": model.label,
        "classes": np.array(model.classes_.tolist()) if model.classes_.dtype == object else model.classes_,
        "keeps_examples": model.keeps_examples,
        "settings": file_format.json_array(model.settings_),
        **file_format.reader_arrays(model.reader),
        **file_format.scorer_arrays(model.scorer),
        **file_format.errors_arrays(model.errors),
        **file_format.record_arrays(model.held_out_),
        **file_format.reference_arrays(model.reference),
        **file_format.policy_arrays(model.policy),
        **file_format.training_rows_arrays(model.training_rows),
    }


def from_arrays(arrays: file_format.Arrays, version: int) -> Model:
    """Return the model that a file of this `version` holds, which is 4 or later."""
    classes = arrays["classes"]
    record = file_format.read_record(arrays, len(classes))
    model = Model(
        reader=file_format.read_reader(arrays),
        scorer=file_format.read_scorer(arrays),
        classes_=classes,
        label=str(arrays["label"]),
        errors=file_format.read_errors(arrays, len(classes), version),
        held_out_=record,
        settings_=file_format.read_json_array(arrays["settings"]),
        reference=file_format.read_reference(arrays, record, version),
        policy=file_format.read_policy(arrays, len(classes)),
        keeps_examples=version == file_format.FIRST_WHOLE_FORMAT or bool(arrays["keeps_examples"]),
        training_rows=file_format.read_training_rows(arrays, len(classes)),
    )
    return checked(model)


def checked(model: Model) -> Model:
    """Return a model that was read from a file, or raise `ValueError` if its parts do not fit together."""
    gives_features = model.reader.feature_count in (None, model.scorer.feature_count)
    if model.classes_.ndim != 1 or not gives_features or not model.scorer.is_sound(len(model.classes_)):
        raise ValueError("the model's parts do not fit together")
    return model


def unpickled(version: int, arrays: file_format.Arrays) -> Model:
    """Return the model in a pickle. Pickles find this function by its name and module."""
    file_format.check_pickle_version(version)
    return from_arrays(arrays, version)
