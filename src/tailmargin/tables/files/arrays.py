"""Data given as named arrays, in an `.npz` file or by a user's function.

The features are `X`, or `X_train` and `X_test`, and the labels are named likewise with `y`. `class_names` is optional.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array, check_finite
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays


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


def _as_text(values: Array) -> Array:
    return (
        np.char.decode(values.ravel(), "utf-8", "replace") if values.dtype.kind == "S" else values.ravel().astype(str)
    )
