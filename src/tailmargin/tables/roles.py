"""Which columns of a table are its label, its group and its features, and the examples that they make."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.examples.labelled import NO_GROUPS, Examples, independent_rows, numbered
from tailmargin.examples.origin import Header, Origin
from tailmargin.exceptions import InputError
from tailmargin.spelling import FLAGS
from tailmargin.tables.combined import first_part
from tailmargin.tables.encoded_columns import EncodedColumns
from tailmargin.tables.kinds import CATEGORY, IGNORED
from tailmargin.tables.labels import (
    ClassIndex,
    check_labels,
    numbered_groups,
    numbered_labels,
    read_labels,
    warn_of_minus_one,
)
from tailmargin.tables.table import Table
from tailmargin.terminal import say


@dataclass(frozen=True)
class Roles:
    """The names of a table's columns of labels and of groups, and of those to `ignore`.

    The features are the `encoded` columns, or else all the others. The `group` "none" puts each row in its own. The
    `label` is "" until it is known. With `blank_minus_one`, the label -1 means none.
    """

    label: str = ""
    ignore: Sequence[str] = ()
    encoded: EncodedColumns | None = None
    group: str | None = None
    blank_minus_one: bool = False

    def candidates(self, table: Table) -> Table:
        """Return the table without the label, the group and the columns to ignore.

        Those must not be among the columns that the user named as features.
        """
        if table.matrix is not None and self.ignore:
            option = table.dialect.spelling.name("ignore")
            raise InputError(
                f"{option} needs named columns, and {table.title} holds a matrix. Save it without those columns."
            )
        others = [self.label, *self.ignore, *([str(self.group)] if self._group_is_a_column(table) else [])]
        not_features = set(map(table.find, others))
        given_kinds = [name for name, kind in table.dialect.kinds.items() if kind != IGNORED]
        if self.has_categorical_label(table):
            given_kinds = [name for name in given_kinds if table.find(name) != table.find(self.label)]
        for name in (*given_kinds, *(self.encoded.names if self.encoded else ())):
            if table.find(name) in not_features:
                raise InputError(f"Column {name!r} is the label, the group or ignored. Name a column of features.")
        if table.matrix is None:
            not_features |= {table.find(name) for name, kind in table.dialect.kinds.items() if kind == IGNORED}
        indices = [index for index, name in enumerate(table.columns) if name and index not in not_features]
        if not indices:
            raise InputError(
                f"{table.title} has no columns of features besides {self.label!r}. Check its separator and header."
            )
        return table.select_at(indices)

    def features(self, table: Table, testing: bool = False) -> tuple[EncodedColumns | None, Table]:
        """Return any encoded columns under the table's own names, and the table of what is used, with those first."""
        candidates = self.candidates(table)
        if self.encoded is None:
            return None, candidates.select(candidates.columns)  # which refuses two of one name
        encoded, used = self.encoded.select(candidates, testing)
        if not testing and len(used.columns) < len(candidates.columns):
            say(encoded.unused_note(table.dialect.spelling))
        return encoded, used.select(used.columns)

    def with_listed_images(self, table: Table, has_encoder: bool) -> "Roles":
        """Return the roles with a column of images, if `EncodedColumns.of_image_list` finds that the table has one."""
        return replace(self, encoded=self.encoded or EncodedColumns.of_image_list(self.candidates(table), has_encoder))

    def groups(self, table: Table) -> Array | None:
        """Return each row's group (n,), or None if the user said nothing of groups."""
        if self._group_is_a_column(table):
            names = read_labels(table, str(self.group))
            return numbered_groups(np.where(names == "", pd.NA, names))
        return independent_rows(len(table)) if self.group else None

    def has_categorical_label(self, table: Table) -> bool:
        """Return whether the user gave the label the kind of a category, which says that every label is a class."""
        return table.given_kinds.get(table.find(self.label)) == CATEGORY

    def check_minus_one(self, table: Table, classes: Array) -> None:
        """Point out that a -1 among the `classes` (c,) of a `table` may mean no label, unless the user has said."""
        spelling = table.dialect.spelling
        if spelling.has("kinds") and not self.has_categorical_label(table):
            drop = "pass --drop-label -1" if spelling is FLAGS else "leave those cells empty"
            warn_of_minus_one(classes.tolist(), drop, f"pass {spelling.kind(self.label, CATEGORY)}")

    def _group_is_a_column(self, table: Table) -> bool:
        return bool(self.group) and (self.group != NO_GROUPS or table.has(NO_GROUPS))


def examples_in(table: Table, roles: Roles, trained: Examples | None = None) -> Examples:
    """Return the rows of a `table` that have a label, with the classes in alphabetical order.

    Rows to test on take the classes of the `trained` examples, however they spell them.
    """
    written = read_labels(table, roles.label)
    has_label = written != ""
    if not has_label.any():
        option = table.dialect.spelling.name("label")
        raise InputError(f"Column {roles.label!r} of {table.title} is empty. Give {option} the column of classes.")
    rows = table[has_label]
    encoded, features = roles.features(rows, testing=trained is not None)
    classes, labels = numbered_labels(written[has_label], rows, roles.label)
    white = None
    if trained is None:
        check_labels(classes, roles.label, rows)
        roles.check_minus_one(rows, classes)
    else:
        labels = _indices_among(classes, trained.classes, table.title)[labels]
        classes = trained.classes
        white = getattr(first_part(trained.inputs), "white", None)
    return Examples(
        inputs=features if encoded is None else encoded.inputs(features, white),
        labels=labels,
        classes=classes,
        indices=np.arange(len(rows)),
        origin=Origin(np.flatnonzero(has_label), rows.row_numbers),
        groups=roles.groups(rows),
        header=Header(table.name_of(roles.label), encoded.names if encoded else (), table.dialect.file_choices),
    )


def _indices_among(labels: Array, classes: Array, title: str) -> Array:
    """Return the index among the `classes` (c,) of each of these different `labels`, or refuse one that has none."""
    indices = ClassIndex(classes.tolist()).of(labels)
    return numbered(np.where(indices < 0, labels, classes[indices]).tolist(), classes.tolist(), title)


def warn_of_blanks(table: Table, label: str, remedy: str = "") -> None:
    """Point out the rows that have nothing in the column `label`, and any `remedy` as a sentence."""
    is_blank = read_labels(table, label) == ""
    if is_blank.any():
        first = table.row_numbers[is_blank.argmax()]
        skipped = f"Skipped {is_blank.sum():,} rows that have no label, from row {first} on."
        warnings.warn(f"{skipped} {remedy}".rstrip(), stacklevel=3)
