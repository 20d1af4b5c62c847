"""Data given as named arrays, in an `.npz` file or by a user's function.

The features are `X`, or `X_train` and `X_test`, and the labels are named likewise with `y`. `class_names` is optional.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dataset import Dataset, Split, numbered
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays

_DATASET_KEYS = ("X_train", "y_train", "X_test", "y_test")


def matrix_columns(count: int) -> list[str]:
    """Return the names that the columns of a matrix go by."""
    return [f"x{index}" for index in range(count)]


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """Named `arrays`, which messages call `title`."""

    title: str
    arrays: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path, if_table: str = "") -> "ArrayFile":
        return cls(str(path), read_arrays(path, if_table=if_table))

    @property
    def has_columns(self) -> bool:
        """Whether the arrays are the columns of a table, which is so if all are vectors of one length."""
        shapes = {array.shape for array in self.arrays.values()}
        return len(shapes) == 1 and all(len(shape) == 1 and shape[0] > 1 for shape in shapes)

    def matrix_key(self, split: str, label: str | None = None) -> str | None:
        """Return the name of the features of the "train" or "test" split: `X`, that split's, or the only matrix."""
        matrices = [name for name, array in self.arrays.items() if np.ndim(array) > 1 and name != label]
        for name in ("X", f"X_{split}"):
            if name in matrices:
                return name
        return matrices[0] if len(matrices) == 1 else None

    def label_key(self, label: str, matrix_key: str) -> str | None:
        """Return the name of the array `label` that goes with a matrix, such as `y_test` with `X_test`."""
        if matrix_key == "X_test":
            names = f"{label}_test", label
        else:
            names = label, f"{label}_train"
        return next((name for name in names if name in self.arrays), None)

    def matrix(self, key: str, allow_gaps: bool = False) -> Array:
        """Return the array `key` as floating-point features (n, d). Further axes, as of images, are flattened."""
        name = f"{key} in {self.title}"
        X = np.asarray(self.arrays[key])
        if X.dtype.kind not in "biuf" or X.ndim < 2 or not X.size:
            raise InputError(f"{name} must hold numbers, one row for each example; got {X.dtype} of shape {X.shape}.")
        X = X.reshape(len(X), -1).astype(np.result_type(X.dtype, np.float32), copy=False)
        if not allow_gaps:
            check_finite(X, name)
        return X

    def labels(self, key: str, rows: int | None = None) -> Array:
        """Return the array `key` as whole numbers or texts (n,), one for each of so many `rows`."""
        name = f"{key} in {self.title}"
        y = np.asarray(self.arrays[key])
        if rows is not None and y.shape not in ((rows,), (rows, 1)):
            raise InputError(f"{name} must hold one label for each of the {rows} rows; got shape {y.shape}.")
        if y.dtype.kind not in "biuf":
            return _as_text(y)
        if y.dtype.kind == "f" and not (np.isfinite(y) & (y == y.round())).all():
            raise InputError(f"{name} must hold whole numbers or text, but has NaN or fractions.")
        return y.ravel().astype(np.int64)

    def classes(self, label_key: str) -> tuple[list[str], list[str]]:
        """Return each class as the training labels `label_key` write it, and each class's name.

        Numbers take `class_names` in their order if there is one name for each, and are indices into them otherwise.
        """
        values = np.unique(self.labels(label_key))
        written = [str(value) for value in values]
        if "class_names" not in self.arrays:
            return written, written
        names = _as_text(np.asarray(self.arrays["class_names"])).tolist()
        if values.dtype.kind == "U":
            return names, names
        return written if len(names) == len(values) else [str(index) for index in range(len(names))], names

    def named_labels(self, key: str, rows: int) -> Array:
        """Return the labels `key` (n,) by their classes' names, or as they are if `class_names` does not cover them."""
        y = self.labels(key, rows)
        if "class_names" not in self.arrays:
            return y
        training_key = key.replace("_test", "_train")
        name_of = dict(zip(*self.classes(training_key if training_key in self.arrays else key)))
        values, inverse = np.unique(y.astype(str), return_inverse=True)
        return np.array([name_of[value] for value in values])[inverse] if name_of.keys() >= set(values) else y

    def dataset(self) -> Dataset:
        """Return the training and test splits. Without `X_test`, the test split is empty."""
        train_key = "X_train" if "X_train" in self.arrays else "X"
        label_key = "y_train" if "y_train" in self.arrays else "y"
        if train_key not in self.arrays or label_key not in self.arrays:
            raise InputError(f"{self.title} must hold the arrays X and y, or {', '.join(_DATASET_KEYS)}.")
        train = self._split(train_key, label_key, label_key)
        test = train.take(np.empty(0, dtype=int))
        if "X_test" in self.arrays:
            self.require_both_splits()
            test = self._split("X_test", "y_test", label_key)
        train_width, test_width = (np.shape(split.inputs)[1] for split in (train, test))
        if train_width != test_width:
            raise InputError(
                f"X_train in {self.title} has {train_width} columns and X_test has {test_width}; they must agree."
            )
        return Dataset(self.classes(label_key)[1], train, test)

    def require_both_splits(self, otherwise: str = "") -> None:
        """Raise unless all four arrays are there. `otherwise` names another way, for a file without `X_test`."""
        missing = [key for key in _DATASET_KEYS if key not in self.arrays]
        if missing:
            other_way = otherwise if "X_test" in missing else ""
            raise InputError(
                f"{self.title} has no {', '.join(missing)}. "
                f"It must hold the arrays {', '.join(_DATASET_KEYS)}{other_way}."
            )

    def _split(self, matrix_key: str, label_key: str, training_label_key: str) -> Split:
        X = self.matrix(matrix_key)
        y = self.labels(label_key, len(X)).astype(str).tolist()
        written, _ = self.classes(training_label_key)
        classes_from = "class_names" if "class_names" in self.arrays else training_label_key
        return Split.of(X, numbered(y, written, f"{label_key} in {self.title}", f"is not a class of {classes_from}"))


def load_features(path: Path, needs_test: bool = True) -> Dataset:
    """Return the dataset in an `.npz` file. Unless it `needs_test`, the training arrays are enough."""
    advice = (
        f"Use `tailmargin fit` for it, or give dataset=features an .npz with the arrays {', '.join(_DATASET_KEYS)}."
    )
    file = ArrayFile.read(path, if_table=advice)
    if needs_test:
        file.require_both_splits(", or only training ones, with dataset.test_share=0.2")
    return file.dataset()


def from_arrays(arrays: Any, source: str) -> Dataset:
    """Return the dataset in a dictionary of arrays, which the function `source` gave."""
    if not isinstance(arrays, Mapping) or any(key not in arrays for key in _DATASET_KEYS):
        raise InputError(f"{source} must give a dictionary with the arrays {', '.join(_DATASET_KEYS)}.")
    return ArrayFile(source, arrays).dataset()


def check_finite(X: Array, name: str) -> None:
    """Raise an error that names the first entry of the matrix `X` that is NaN or infinite."""
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        raise InputError(
            f"{name} is {'NaN' if np.isnan(X[row, column]) else 'infinite'} at row {row}, column {column} "
            "(counting from 0). Fill in or remove such values."
        )


def _as_text(values: Array) -> Array:
    return (
        np.char.decode(values.ravel(), "utf-8", "replace") if values.dtype.kind == "S" else values.ravel().astype(str)
    )
