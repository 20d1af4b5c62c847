"""Datasets given as arrays: `X_train`, `y_train`, `X_test`, `y_test` and optionally `class_names`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dataset import Dataset, Split
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays

_KEYS = ("X_train", "y_train", "X_test", "y_test")


def load_features(path: Path, needs_test: bool = True) -> Dataset:
    """Unless it `needs_test`, the file may have only the training arrays, which may then be named `X` and `y`."""
    advice = f"Use `tailmargin fit` for it, or give dataset=features an .npz with the arrays {', '.join(_KEYS)}."
    arrays = read_arrays(path, if_table=advice)
    if needs_test and (missing := [key for key in _KEYS if key not in arrays]):
        other = ", or only training ones, with dataset.test_share=0.2" * ("X_test" in missing)
        raise InputError(f"{path} has no {', '.join(missing)}. It must hold the arrays {', '.join(_KEYS)}{other}.")
    if "X_test" in arrays:
        return from_arrays(arrays, str(path))
    whole = {key: arrays[name] for key in _KEYS for name in (key[0], f"{key[0]}_train") if name in arrays}
    dataset = from_arrays(arrays | whole, str(path))
    return replace(dataset, test=dataset.test.take(np.empty(0, int)))


def from_arrays(arrays: Mapping[str, Any], source: str) -> Dataset:
    if not isinstance(arrays, Mapping) or any(key not in arrays for key in _KEYS):
        raise InputError(f"{source} must give a dictionary with the arrays {', '.join(_KEYS)}.")
    X_train, X_test = (feature_matrix(arrays[key], f"{key} in {source}") for key in ("X_train", "X_test"))
    if X_train.shape[1] != X_test.shape[1]:
        raise InputError(
            f"X_train in {source} has {X_train.shape[1]} columns and X_test has {X_test.shape[1]}; they must agree."
        )
    y_train = label_vector(arrays["y_train"], len(X_train), f"y_train in {source}")
    y_test = label_vector(arrays["y_test"], len(X_test), f"y_test in {source}")
    values = np.unique(y_train)
    names = [str(value) for value in values]
    if "class_names" in arrays:
        given = np.ravel(arrays["class_names"])
        given = np.char.decode(given, "utf-8", "replace") if given.dtype.kind == "S" else given
        names = [str(name) for name in given]
        if values.dtype.kind == "U":
            values = np.array(names)
        elif len(names) != len(values):
            values = np.arange(len(names))
    place = {str(value): index for index, value in enumerate(values)}
    labels = []
    for key, y in (("y_train", y_train), ("y_test", y_test)):
        if unknown := sorted(set(map(str, np.unique(y))) - set(place)):
            where = "class_names" if "class_names" in arrays else "y_train"
            raise InputError(
                f"{key} in {source} has the label {unknown[0]}, for which {where} has no class. "
                "Add that class or remove its rows."
            )
        labels.append([place[str(value)] for value in y])
    return Dataset(names, Split.of(X_train, labels[0]), Split.of(X_test, labels[1]))


def feature_matrix(values: Any, name: str, gaps: bool = False) -> Array:
    X = np.asarray(values)
    if X.dtype.kind not in "biuf" or X.ndim < 2 or not X.size:
        raise InputError(f"{name} must hold numbers, one row for each example; got {X.dtype} of shape {X.shape}.")
    X = X.reshape(len(X), -1).astype(np.result_type(X.dtype, np.float32), copy=False)
    if not gaps and not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        raise InputError(
            f"{name} is {'NaN' if np.isnan(X[row, column]) else 'infinite'} at row {row}, column {column} "
            "(counting from 0). Fill in or remove such values."
        )
    return X


def label_vector(values: Any, rows: int, name: str) -> Array:
    y = np.asarray(values)
    if y.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must hold one label for each of the {rows} rows; got shape {y.shape}.")
    if y.dtype.kind == "S":
        return np.char.decode(y.ravel(), "utf-8", "replace")
    if y.dtype.kind not in "biuf":
        return y.ravel().astype(str)
    if y.dtype.kind == "f" and not (np.isfinite(y) & (y == y.round())).all():
        raise InputError(f"{name} must hold whole numbers or text, but has NaN or fractions.")
    return y.ravel().astype(np.int64)
