"""The labelled rows of a user's table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.combined import Combined
from tailmargin.data.dialect import Dialect
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.grouping import NO_GROUPS, independent_rows
from tailmargin.data.kinds import IGNORED
from tailmargin.data.labels import check_labels, read_labels
from tailmargin.data.origin import Origin
from tailmargin.data.table import Table
from tailmargin.data.tables import read_table
from tailmargin.data.texts import Raw
from tailmargin.data.worksheets import content_of, is_worksheet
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
    table = content_of(table) if is_worksheet(table) else table
    rows = labelled_rows(table, label, ignore, encoded, group, testing)
    warn_of_blanks(table, label)
    if not testing:
        check_labels(rows.y, label, table)
    return rows


def labelled_rows(
    table: Table,
    label: str,
    ignore: Sequence[str],
    encoded: EncodedColumns | None,
    group: str | None,
    testing: bool = False,
) -> Labelled:
    """Return the rows of a `table` that have a label. The arguments are as for `read_labelled`."""
    features = feature_table(table, label, ignore, encoded, group)
    labels = read_labels(table, label)
    has_label = labels != ""
    if not has_label.any():
        option = table.dialect.spelling.name("label")
        raise InputError(f"Column {label!r} of {table.title} is empty. Give {option} the column of classes.")
    table = table[has_label]
    y = labels[has_label].astype(str)
    groups = None
    if _names_a_column(group, table):
        groups = np.array([name or None for name in read_labels(table, str(group))])
    elif group:
        groups = independent_rows(len(y))
    encoded, features = with_encoded_first(features[has_label], encoded, testing)
    features = features.select(features.columns)  # which refuses two of one name
    origin = Origin(np.flatnonzero(has_label), table.row_numbers)
    return Labelled(table.name_of(label), features, y, groups, origin, encoded)


def warn_of_blanks(table: Table, label: str, remedy: str = "") -> None:
    """Point out the rows that have nothing in the column `label`, and any `remedy` as a sentence."""
    is_blank = read_labels(table, label) == ""
    if is_blank.any():
        first = table.row_numbers[is_blank.argmax()]
        skipped = f"Skipped {is_blank.sum():,} rows that have no label, from row {first} on."
        warnings.warn(f"{skipped} {remedy}".rstrip(), stacklevel=3)


def feature_table(
    table: Table, label: str, ignore: Sequence[str], encoded: EncodedColumns | None, group: str | None
) -> Table:
    """Return the table without the `label`, the `group` and the columns to `ignore`.

    Those must not be among the columns that the user named as features.
    """
    if table.matrix is not None and ignore:
        option = table.dialect.spelling.name("ignore")
        raise InputError(
            f"{option} needs named columns, and {table.title} holds a matrix. Save it without those columns."
        )
    others = [label, *ignore, *([str(group)] if _names_a_column(group, table) else [])]
    not_features = set(map(table.find, others))
    given_kinds = [name for name, kind in table.dialect.kinds.items() if kind != IGNORED]
    for name in (*given_kinds, *(encoded.names if encoded else ())):
        if table.find(name) in not_features:
            raise InputError(f"Column {name!r} is the label, the group or ignored. Name a column of features.")
    if table.matrix is None:
        not_features |= {table.find(name) for name, kind in table.dialect.kinds.items() if kind == IGNORED}
    indices = [index for index, name in enumerate(table.columns) if name and index not in not_features]
    if not indices:
        raise InputError(f"{table.title} has no columns of features besides {label!r}. Check its separator and header.")
    return table.select_at(indices)


def _names_a_column(group: str | None, table: Table) -> bool:
    return bool(group) and (group != NO_GROUPS or table.has(NO_GROUPS))


def with_encoded_first(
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
    """Return the rows as images if they are a list of those, as `EncodedColumns.of_image_list` decides."""
    if rows.encoded is not None:
        return rows
    encoded, features = with_encoded_first(rows.X, EncodedColumns.of_image_list(rows.X, has_encoder), testing=False)
    return replace(rows, X=features, encoded=encoded)
