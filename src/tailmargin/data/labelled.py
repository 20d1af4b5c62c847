"""The labelled rows of a user's table."""

import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dialect import Dialect
from tailmargin.data.grouping import NO_GROUPS, independent_rows
from tailmargin.data.origin import Origin
from tailmargin.data.table import Table, key_of
from tailmargin.data.tables import read_table
from tailmargin.data.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.terminal import say, working


@dataclass(frozen=True, eq=False)
class Labelled:
    """`X` has the columns of features, or the one column of text. `y` (n,) is the column named `label`, as text.

    `groups` (n,) has None for a row that is in no group.
    """

    label: str
    X: Table
    y: Array
    groups: Array | None
    origin: Origin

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
    """Return the rows of a table that have a label, with a warning if some have none.

    The features are the column `text`, or else all columns but the `label`, the `group` and those to `ignore`. Rows for
    `testing` may be few, and all of different classes. The `group` "none" puts each row in its own.
    """
    option = dialect.spelling.name
    is_npz = path.suffix.lower() == ".npz"
    if label is None and not is_npz:
        raise InputError(f"Name the column of class labels with {option('label')}.")
    if testing and is_npz and "X_train" in read_arrays(path):
        raise InputError(f"{path} holds X_train, so it is not a table of test rows. Use dataset=features for it.")
    label = label or "y"
    with working(f"Reading {path}"):
        table = read_table(path, [label, text] if text else [label], dialect, label, "train")
    if table.matrix is not None and ignore:
        raise InputError(
            f"{option('ignore')} needs named columns, and {path} holds a matrix. Save it without those columns."
        )

    is_independent = group == NO_GROUPS and NO_GROUPS not in map(key_of, table.columns)
    if is_independent:
        group = None
    not_features = {table.find(name) for name in (label, *ignore, *([group] if group else []))}
    columns = [name for index, name in enumerate(table.columns) if name and index not in not_features]
    if text is not None:
        columns = [_text_column(table, text, columns, testing)]
    if not columns:
        raise InputError(f"{path} has no columns of features besides {label!r}. Check its separator and header.")

    has_label = _rows_with_a_label(table, label)
    table = table[has_label]
    y = table.texts(label).astype(str)
    if not testing:
        _check_labels(y, label, table)
    groups = np.array([name or None for name in table.texts(group)]) if group else None
    if is_independent:
        groups = independent_rows(len(y))
    origin = Origin(np.flatnonzero(has_label), table.row_numbers)
    return Labelled(table.columns[table.find(label)], table.select(columns), y, groups, origin)


def _rows_with_a_label(table: Table, label: str) -> Array:
    """Return a mask (n,) of the rows whose `label` is not empty."""
    has_label = table.texts(label) != ""
    if not has_label.any():
        option = table.dialect.spelling.name("label")
        raise InputError(f"Column {label!r} of {table.title} is empty. Give {option} the column of classes.")
    if not has_label.all():
        first = table.row_numbers[has_label.argmin()]
        warnings.warn(f"Skipped {(~has_label).sum():,} rows that have no label, from row {first} on.", stacklevel=2)
    return has_label


def _text_column(table: Table, text: str, features: list[str], testing: bool) -> str:
    """Return the table's own name for the column `text`, which must be one of its `features`."""
    fix = f"Give {table.dialect.spelling.name('text')} the column of texts."
    name = table.columns[table.find(text)]
    if name not in features:
        raise InputError(f"Column {name!r} is the label, the group or ignored. {fix}")
    if not testing and not (table.texts(name) != "").any():
        raise InputError(f"Column {name!r} of {table.title} is empty. {fix}")
    if not testing and len(features) > 1:
        say(f"Only the text in {name!r} is used, and none of the other columns.")
    return name


def _check_labels(labels: Array, name: str, table: Table) -> None:
    """Refuse a column whose values mostly differ, and point out two labels that differ only by a slip."""
    classes = np.unique(labels).tolist()
    if len(classes) > max(20, len(labels) / 2):
        raise InputError(
            f"Column {name!r} of {table.title} has {len(classes):,} different values in {len(labels):,} rows, so it "
            f"looks like an id or a measurement. Give {table.dialect.spelling.name('label')} the column of classes."
        )
    first_spellings: dict[str, str] = {}
    for label in classes:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
        first = first_spellings.setdefault(plain, label)
        if first != label:
            warnings.warn(f"{first!r} and {label!r} look like one label, but are read as two.", stacklevel=2)
