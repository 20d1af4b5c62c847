"""Rows, labels and groups as they are passed from Python, validated by scikit-learn's conventions."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_array, check_consistent_length, column_or_1d

from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples
from tailmargin.examples.origin import Header, Origin
from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_LABEL_CHARACTERS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.labels import numbered_groups, warn_of_minus_one
from tailmargin.tables.table import Table, distinct_texts, text_of


def labelled_examples(y: Any, groups: Any = None) -> Examples:
    """Return the examples of a scikit-learn `fit` that have a label, as yet without inputs.

    The classes are in the order of `numpy.unique`. A row whose group is missing is in a group of its own.
    """
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    y = as_pandas(y)
    name = y.name if isinstance(getattr(y, "name", None), str) and y.name else Header.label
    _check_label_lengths(y)
    is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
    y = y if is_categorical else _without_minus_one_among_texts(y)
    # NumPy would turn a missing value among texts into the text "nan", and whole numbers beside one into floats.
    is_nullable = isinstance(y, list) or isinstance(getattr(y, "array", None), pd.arrays.IntegerArray)
    has_gaps = is_nullable and pd.isna(y).any()
    y = column_or_1d(np.asarray(y, dtype=object if has_gaps else None), warn=True)
    has_label = ~pd.isna(y)
    if has_label.any() and not has_label.all():
        warnings.warn(f"Skipped {(~has_label).sum():,} rows that have no label.", stacklevel=3)
        y = np.array(y[has_label].tolist())
    else:
        has_label[:] = True  # with no label at all, scikit-learn's own error follows
    assert_all_finite(y, input_name="y")
    check_classification_targets(y)
    classes, labels = np.unique(y, return_inverse=True)
    if not is_categorical:
        warn_of_minus_one(
            list(map(text_of, classes)),
            "make those labels None or NaN, and give any pool as unlabelled=",
            "pass y as a pandas.Categorical",
        )
    examples = Examples.of(None, labels, classes, Origin.at(np.flatnonzero(has_label)))
    groups = None if groups is None else _groups_of_labelled(groups, has_label)
    return replace(examples, groups=groups, header=Header(name))


def python_examples(rows: Any, y: Any, groups: Any, dialect: Dialect, precomputed: bool = False) -> Examples:
    """Return the examples that have a label, from the arguments of a scikit-learn `fit`.

    `rows` is a data frame, an array or a sparse matrix, as `checked_rows` returns them. A `precomputed` one is a
    kernel matrix (N, N).
    """
    examples = labelled_examples(y, groups)
    check_consistent_length(rows, y)
    are_all_labelled = len(examples) == rows.shape[0]
    if precomputed and (rows.shape[0] != rows.shape[1] or not are_all_labelled):
        raise InputError(
            f'With kernel="precomputed", X must be a square Gram matrix of labelled rows; got shape {rows.shape}.'
        )
    if precomputed or sparse.issparse(rows):
        if dialect.kinds:
            raise InputError("kinds is for a data frame or a dense array of features. Leave it out.")
        return replace(examples, inputs=rows if are_all_labelled else rows[examples.origin.rows])
    table = Table.of(rows, dialect=dialect)
    for name in dialect.kinds:
        table.find(name, fix="Check the names in kinds.")
    if are_all_labelled:
        return replace(examples, inputs=table)
    return replace(examples, inputs=table[examples.origin.rows], whole_table=table)


def _check_label_lengths(y: Any) -> None:
    """Refuse a very long label, before NumPy pads all the others to its length."""
    for row, label in enumerate(np.asarray(y, dtype=object).flat):
        if isinstance(label, str) and len(label) > MOST_LABEL_CHARACTERS:
            raise InputError(
                f"y[{row}] is no label, which has {MOST_LABEL_CHARACTERS:,} characters at most. Correct it."
            )


def _without_minus_one_among_texts(y: Any) -> Any:
    """Return `y` with None for the number -1 if its labels are texts, where that can only mark a row with no label."""
    labels = np.asarray(y, dtype=object)
    if labels.ndim != 1 or pd.api.types.infer_dtype(labels) not in ("mixed", "mixed-integer"):
        return y
    return [None if isinstance(label, Real) and label == -1 else label for label in labels]


def _groups_of_labelled(groups: Any, has_label: Array) -> Array:
    groups = as_pandas(groups)
    if np.ndim(groups) != 1 or len(groups) != len(has_label):
        raise InputError(
            f"groups must hold one value for each of the {len(has_label):,} rows; got shape {np.shape(groups)}."
        )
    return numbered_groups(np.asarray(groups, dtype=object)[has_label])


def checked_rows(X: Any, estimator: Any = None) -> Any:
    """Return `X` as a frame of pandas, a sparse matrix in CSR form, or a two-dimensional array of any type with gaps.

    scikit-learn's errors name the `estimator`.
    """
    X = as_pandas(X)
    if sparse.issparse(X):
        floats = [np.float64, np.float32]
        return sparse.csr_array(check_array(X, accept_sparse="csr", dtype=floats, estimator=estimator, input_name="X"))
    if isinstance(X, pd.DataFrame) and not X.empty and all(dtype.kind != "c" for dtype in X.dtypes):
        return X
    if isinstance(X, list) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, dtype=object)  # NumPy would turn the numbers beside the texts into texts
    return check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator)


def comparable_rows(X: Any) -> tuple[Any, bool]:
    """Return a matrix of numbers whose rows are equal where those of `X`, which is anything scikit-learn takes, are.

    The second value says whether all columns were numbers, so that near rows are alike too.
    """
    if sparse.issparse(X):
        return sparse.csr_array(X, dtype=float), True
    X = as_pandas(X)
    if not isinstance(X, pd.DataFrame):
        array = np.asarray(X)
        X = pd.DataFrame(array.reshape(len(array), -1))
    numbers = X.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan)
    codes = [distinct_texts(column.array)[0] for _, column in X.select_dtypes(exclude="number").items()]
    return np.column_stack([np.nan_to_num(numbers, posinf=0, neginf=0), *codes]), not codes


def python_pool(pool: Any, name: str, rows: Any, dialect: Dialect) -> Any:
    """Return the argument of this `name` as a table to go with the labelled `rows`, if there are any.

    The `rows` are as `checked_rows` returns them. Beside a frame, a frame keeps its own names. Anything else is matched
    by position. Beside sparse rows, the pool is sparse too.
    """
    try:
        pool = checked_rows(pool)
    except (TypeError, ValueError) as error:
        cause = str(error).split("\n")[0].rstrip(":.")
        raise InputError(f"{name} must be a frame or an array with a row for each example, as X is. {cause}.") from None
    if rows is None:
        return pool if sparse.issparse(pool) else Table.of(pool, name, dialect=dialect)
    columns = Table.of(rows[:0].toarray() if sparse.issparse(rows) else rows[:0]).columns
    if isinstance(pool, pd.DataFrame) and isinstance(rows, pd.DataFrame):
        return Table.of(pool, name, dialect=dialect)
    if pool.shape[1] != len(columns):
        raise InputError(f"{name} has {pool.shape[1]:,} columns and X has {len(columns):,}. Give it the columns of X.")
    if sparse.issparse(rows):
        return checked_rows(sparse.csr_array(pool, dtype=float))
    return replace(Table.of(pool.toarray() if sparse.issparse(pool) else pool, name, dialect=dialect), columns=columns)
