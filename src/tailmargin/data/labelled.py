"""The labelled rows of a user's table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.combined import Combined
from tailmargin.data.dialect import Dialect
from tailmargin.data.encoded_columns import EncodedColumns, image_columns
from tailmargin.data.grouping import NO_GROUPS, independent_rows
from tailmargin.data.kinds import IGNORED
from tailmargin.data.labels import check_labels, read_labels
from tailmargin.data.origin import Origin
from tailmargin.data.table import Table
from tailmargin.data.tables import read_table
from tailmargin.data.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.terminal import say, working


@dataclass(frozen=True, eq=False)
class Labelled:
    """`X` has the columns that are used, with any that are `encoded` first. `y` (n,) is the column `label`, as text.

    `groups` (n,) has None for a row that is in no group.
    """

    label: str
    X: Table
    y: Array
    groups: Array | None
    origin: Origin
    encoded: EncodedColumns | None = None

    def inputs(self, white: int | None = None) -> Table | Raw | Combined:
        """Return the examples. `white` is as in `EncodedColumns.inputs`."""
        return self.X if self.encoded is None else self.encoded.inputs(self.X, white)


def read_labelled(
    path: Path,
    label: str | None,
    dialect: Dialect,
    ignore: Sequence[str] = (),
    encoded: EncodedColumns | None = None,
    group: str | None = None,
    testing: bool = False,
) -> Labelled:
    """Return the rows of a table that have a label, with a warning if some have none.

    The features are the `encoded` columns, or else all but the `label`, the `group` and those to `ignore`. Rows for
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
        table = read_table(path, [label, *(encoded.names if encoded else ())], dialect, label, "train")
    if table.matrix is not None and ignore:
        raise InputError(
            f"{option('ignore')} needs named columns, and {path} holds a matrix. Save it without those columns."
        )

    is_independent = group == NO_GROUPS and not table.has(NO_GROUPS)
    if is_independent:
        group = None
    features = _features(table, [label, *ignore, *([group] if group else [])], encoded)
    if not features.columns:
        raise InputError(f"{path} has no columns of features besides {label!r}. Check its separator and header.")

    labels = read_labels(table, label)
    has_label = _rows_with_a_label(table, label, labels)
    table = table[has_label]
    y = labels[has_label].astype(str)
    if not testing:
        check_labels(y, label, table)
    groups = np.array([name or None for name in read_labels(table, group)]) if group else None
    if is_independent:
        groups = independent_rows(len(y))
    encoded, features = _with_encoded_first(features[has_label], encoded, testing)
    features = features.select(features.columns)  # which refuses two of one name
    origin = Origin(np.flatnonzero(has_label), table.row_numbers)
    return Labelled(table.columns[table.find(label)], features, y, groups, origin, encoded)


def _features(table: Table, others: list[str], encoded: EncodedColumns | None) -> Table:
    """Return the table without the `others`, which must not be among the columns that the user named as features."""
    not_features = set(map(table.find, others))
    given_kinds = [name for name, kind in table.dialect.kinds.items() if kind != IGNORED]
    for name in (*given_kinds, *(encoded.names if encoded else ())):
        if table.find(name) in not_features:
            raise InputError(f"Column {name!r} is the label, the group or ignored. Name a column of features.")
    if table.matrix is None:
        not_features |= {table.find(name) for name, kind in table.dialect.kinds.items() if kind == IGNORED}
    return table.select_at([index for index, name in enumerate(table.columns) if name and index not in not_features])


def _rows_with_a_label(table: Table, name: str, labels: Array) -> Array:
    """Return a mask (n,) of the rows whose `labels`, from the column of this `name`, are not empty."""
    has_label = labels != ""
    if not has_label.any():
        option = table.dialect.spelling.name("label")
        raise InputError(f"Column {name!r} of {table.title} is empty. Give {option} the column of classes.")
    if not has_label.all():
        first = table.row_numbers[has_label.argmin()]
        warnings.warn(f"Skipped {(~has_label).sum():,} rows that have no label, from row {first} on.", stacklevel=2)
    return has_label


def _with_encoded_first(
    features: Table, encoded: EncodedColumns | None, testing: bool
) -> tuple[EncodedColumns | None, Table]:
    """Return what `EncodedColumns.select` does, if any columns are `encoded`."""
    if encoded is None:
        return None, features
    encoded, used = encoded.select(features, testing)
    if not testing and len(used.columns) < len(features.columns):
        say(encoded.unused_note(features.dialect.spelling))
    return encoded, used


def as_image_list(rows: Labelled, has_encoder: bool) -> Labelled:
    """Return rows as images if one column holds their paths, and it is the only one or the user named an encoder."""
    if rows.encoded is not None or not (has_encoder or len(rows.X.columns) == 1):
        return rows
    names = image_columns(rows.X)
    if len(names) != 1 or rows.X.find(names[0]) in rows.X.given_kinds:
        return rows
    encoded, features = _with_encoded_first(rows.X, EncodedColumns("images", (names[0],)), testing=False)
    return Labelled(rows.label, features, rows.y, rows.groups, rows.origin, encoded)
