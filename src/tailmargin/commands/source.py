"""The labelled examples that `fit` and `advise` read."""

import unicodedata
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.tables import Dialect, read_table
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Examples:
    label: str
    columns: list[str]
    X: Array
    y: Array


def classifier(options: Namespace) -> TailMarginClassifier:
    scales: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}
    return TailMarginClassifier(kernel=options.kernel, objective=options.objective, scale=scales[options.scale])


def read_examples(options: Namespace) -> Examples:
    path = options.table
    if options.label is None and path.suffix.lower() != ".npz":
        raise InputError("Name the column of class labels with --label COLUMN.")
    label = options.label or "y"
    table = read_table(path, [label], Dialect(options.encoding, options.decimal, options.sheet), label)
    if table.positional and options.ignore:
        raise InputError(f"--ignore needs named columns, and {path} holds a matrix. Save it without those columns.")
    left_out = {table.find(name) for name in (label, *options.ignore)}
    columns = [name for index, name in enumerate(table.columns) if name and index not in left_out]
    if not columns:
        raise InputError(f"{path} has no columns of features besides {label!r}. Check its separator and header.")
    y, X = table.labels(label), table.numbers(columns)
    _check_labels(y, label, path)
    return Examples(table.columns[table.find(label)], columns, X, y)


def _check_labels(labels: Array, name: str, path: Path) -> None:
    classes = np.unique(labels).tolist()
    if len(classes) > max(20, len(labels) / 2):
        raise InputError(
            f"Column {name!r} of {path} has {len(classes):,} different values in {len(labels):,} rows, "
            "so it looks like an id or a measurement. Give --label the column of classes."
        )
    spellings: dict[str, str] = {}
    for label in classes:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
        if (first := spellings.setdefault(plain, label)) != label:
            warnings.warn(f"{first!r} and {label!r} look like one label, but are kept as two classes.", stacklevel=2)
