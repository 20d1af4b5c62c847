"""The labelled examples that `fit` and `advise` read."""

import unicodedata
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.table import Dialect, Table
from tailmargin.data.tables import read_table
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError
from tailmargin.margin.space import checked_rank
from tailmargin.terminal import working


@dataclass(frozen=True, eq=False)
class Examples:
    label: str
    X: Table
    y: Array
    groups: Array | None


def classifier(options: Namespace) -> TailMarginClassifier:
    scales: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}
    return TailMarginClassifier(
        kernel=options.kernel,
        objective=options.objective,
        scale=scales[options.scale],
        rank=checked_rank("--rank", options.rank),
    )


def dialect_of(options: Namespace) -> Dialect:
    return Dialect(options.encoding, options.decimal, options.sheet, options.dates)


def read_examples(options: Namespace) -> Examples:
    path = options.table
    if options.label is None and path.suffix.lower() != ".npz":
        raise InputError("Name the column of class labels with --label COLUMN.")
    label = options.label or "y"
    with working(f"Reading {path}"):
        table = read_table(path, [label], dialect_of(options), label)
    if table.matrix is not None and options.ignore:
        raise InputError(f"--ignore needs named columns, and {path} holds a matrix. Save it without those columns.")
    left_out = {table.find(name) for name in (label, *options.ignore, *filter(None, [options.group]))}
    columns = [name for index, name in enumerate(table.columns) if name and index not in left_out]
    if not columns:
        raise InputError(f"{path} has no columns of features besides {label!r}. Check its separator and header.")
    if not (labelled := table.texts(label) != "").any():
        raise InputError(f"Column {label!r} of {path} is empty. Give --label the column of classes.")
    if not labelled.all():
        warnings.warn(
            f"Skipped {(~labelled).sum():,} rows that have no label, from row {table.rows[labelled.argmin()]} on.",
            stacklevel=2,
        )
    table = table.take(labelled)
    y, groups = table.texts(label).astype(str), table.texts(options.group) if options.group else None
    _check_labels(y, label, path)
    return Examples(
        table.columns[table.find(label)],
        table.select(columns),
        y,
        None if groups is None else np.array([each or None for each in groups]),
    )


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
