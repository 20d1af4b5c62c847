"""Rows, labels and groups as they are passed from Python, validated by scikit-learn's conventions."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_array, column_or_1d

from tailmargin.checks import Array
from tailmargin.data.frames import as_pandas
from tailmargin.data.table import distinct_texts
from tailmargin.data.targets import Targets
from tailmargin.exceptions import InputError


def read_targets(y: Any, groups: Any = None) -> tuple[Targets, Array]:
    """Return the targets of the rows that have a label, and a mask (n,) of those rows.

    The classes are in the order of `numpy.unique`. A row whose group is missing is in a group of its own.
    """
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    y = as_pandas(y)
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
    return Targets(classes, labels, None if groups is None else _groups_of_labelled(groups, has_label)), has_label


def _groups_of_labelled(groups: Any, has_label: Array) -> Array:
    groups = as_pandas(groups)
    if np.ndim(groups) != 1 or len(groups) != len(has_label):
        raise InputError(
            f"groups must hold one value for each of the {len(has_label):,} rows; got shape {np.shape(groups)}."
        )
    return numbered_groups(np.asarray(groups, dtype=object)[has_label])


def numbered_groups(groups: Array) -> Array:
    """Return the `groups` (n,) numbered from 0. A missing value is a group of its own."""
    numbers = pd.factorize(groups)[0]
    missing = numbers < 0
    return np.where(missing, numbers.max() + np.cumsum(missing), numbers)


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
