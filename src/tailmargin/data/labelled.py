"""The labelled rows of a user's table."""

import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.table import Dialect, Table
from tailmargin.data.tables import read_table
from tailmargin.data.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.terminal import say, working


@dataclass(frozen=True, eq=False)
class Labelled:
    """`X` has the columns of features, or the one column of text."""

    label: str
    X: Table
    y: Array
    groups: Array | None

    @property
    def texts(self) -> Texts:
        return Texts(self.X.texts(self.X.columns[0]))


def read_labelled(
    path: Path,
    label: str | None,
    dialect: Dialect,
    ignore: Sequence[str] = (),
    text: str | None = None,
    group: str | None = None,
    testing: bool = False,
) -> Labelled:
    """Rows for `testing` may be few and all of different classes."""
    if label is None and path.suffix.lower() != ".npz":
        raise InputError("Name the column of class labels with --label COLUMN.")
    if testing and path.suffix.lower() == ".npz" and "X_train" in read_arrays(path):
        raise InputError(f"{path} holds X_train, so it is not a table of test rows. Use dataset=features for it.")
    label = label or "y"
    with working(f"Reading {path}"):
        table = read_table(path, [label, *filter(None, [text])], dialect, label)
    if table.matrix is not None and ignore:
        raise InputError(f"--ignore needs named columns, and {path} holds a matrix. Save it without those columns.")
    left_out = {table.find(name) for name in (label, *ignore, *filter(None, [group]))}
    columns = [name for index, name in enumerate(table.columns) if name and index not in left_out]
    if text is not None:
        columns = [_text_column(table, text, columns, testing)]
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
    y, groups = table.texts(label).astype(str), table.texts(group) if group else None
    if not testing:
        _check_labels(y, label, path)
    return Labelled(
        table.columns[table.find(label)],
        table.select(columns),
        y,
        None if groups is None else np.array([each or None for each in groups]),
    )


def _text_column(table: Table, text: str, features: list[str], testing: bool) -> str:
    if (name := table.columns[table.find(text)]) not in features:
        raise InputError(f"Column {name!r} is the label, the group or ignored. Give --text the column of texts.")
    if not testing and not (table.texts(name) != "").any():
        raise InputError(f"Column {name!r} of {table.title} is empty. Give --text the column of texts.")
    if not testing and len(features) > 1:
        say(f"Only the text in {name!r} is used, and none of the other columns.")
    return name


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
