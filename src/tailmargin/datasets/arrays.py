"""A split from named arrays, in an `.npz` file or from a user's function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tailmargin.examples.labelled import Examples, Split, numbered
from tailmargin.exceptions import InputError
from tailmargin.tables.files.arrays import ArrayFile

_KEYS = ("X_train", "y_train", "X_test", "y_test")
_ARRAYS = f"the arrays {', '.join(_KEYS)}"


def load_features(path: Path, needs_test: bool = True) -> Split:
    """Return the split in an `.npz` file. Unless it `needs_test`, the training arrays are enough."""
    file = ArrayFile.read(
        path, if_table=f"Use `tailmargin fit` for it, or give dataset=features an .npz with {_ARRAYS}."
    )
    if needs_test:
        _require_all_arrays(file, ", or only training ones, with dataset.test_share=0.2")
    return _split(file)


def from_arrays(arrays: Any, source: str) -> Split:
    """Return the split in a dictionary of arrays, which the function `source` gave."""
    if not isinstance(arrays, Mapping) or any(key not in arrays for key in _KEYS):
        raise InputError(f"{source} must give a dictionary with {_ARRAYS}.")
    return _split(ArrayFile(source, arrays))


def _split(file: ArrayFile) -> Split:
    train_key = "X_train" if "X_train" in file.arrays else "X"
    label_key = "y_train" if "y_train" in file.arrays else "y"
    if train_key not in file.arrays or label_key not in file.arrays:
        raise InputError(f"{file.title} must hold the arrays X and y, or {', '.join(_KEYS)}.")
    train = _examples(file, train_key, label_key, label_key)
    if "X_test" not in file.arrays:
        return Split(train, None)
    _require_all_arrays(file)
    test = _examples(file, "X_test", "y_test", label_key)
    train_width, test_width = (each.inputs.shape[1] for each in (train, test))
    if train_width != test_width:
        raise InputError(
            f"X_train in {file.title} has {train_width} columns and X_test has {test_width}; they must agree."
        )
    return Split(train, test)


def _require_all_arrays(file: ArrayFile, otherwise: str = "") -> None:
    """Raise unless all four arrays are there. `otherwise` names another way, for a file without `X_test`."""
    missing = [key for key in _KEYS if key not in file.arrays]
    if missing:
        other_way = otherwise if "X_test" in missing else ""
        raise InputError(f"{file.title} has no {', '.join(missing)}. It must hold {_ARRAYS}{other_way}.")


def _examples(file: ArrayFile, matrix_key: str, label_key: str, training_label_key: str) -> Examples:
    X = file.matrix(matrix_key)
    y = file.labels(label_key, len(X)).astype(str).tolist()
    written, names = file.classes(training_label_key)
    classes_from = "class_names" if "class_names" in file.arrays else training_label_key
    labels = numbered(y, written, f"{label_key} in {file.title}", f"is not a class of {classes_from}")
    return Examples.of(X, labels, names)
