"""A user's files and folders as tables, for the commands and `train.py` alike. A folder of images lists their paths."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tailmargin.datasets.folder import images_and_labels, images_under
from tailmargin.datasets.subfolders import folder_groups
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.spelling import quoted
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.encoded_columns import EncodedColumns
from tailmargin.tables.files.read import is_image_folder, read_table
from tailmargin.tables.labels import read_labels, with_blank_minus_ones
from tailmargin.tables.roles import Roles
from tailmargin.tables.table import Table
from tailmargin.tables.worksheets import as_known_labels, content_of, is_worksheet, label_column_of
from tailmargin.terminal import working

_FILE = "file"
_LABEL = "label"
_GROUP = "group"
_IMAGE_ROLES = Roles(_LABEL, encoded=EncodedColumns("images", (_FILE,)))


def read_sources(
    paths: Sequence[Path], roles: Roles, dialect: Dialect, needs_labels: bool = True
) -> tuple[list[Table], Roles]:
    """Return the table at each of the `paths`, and the `roles` with what those tables settle.

    Each has a column of labels as text. That of the first may be empty if others follow, or unless it `needs_labels`.
    """
    for path in paths:
        check_exists(path)
    may_lack_labels = len(paths) > 1 or not needs_labels
    is_folder = is_image_folder(paths[0])
    if is_folder:
        refuse_columns(paths[0], roles, dialect)
    tables = [_read_source(paths[0], roles, dialect, may_lack_labels)]
    tables += [_read_source(path, roles, _later(dialect), may_lack_labels=False) for path in paths[1:]]
    if is_folder:
        roles = replace(
            _IMAGE_ROLES, group=None if roles.group is None else _GROUP, blank_minus_one=roles.blank_minus_one
        )
    elif not roles.label:
        roles = replace(roles, label=_unnamed_label(paths[0], tables, needs_labels))
    return _with_labels(tables, roles, may_lack_labels), roles


def read_unlabelled_folder(folder: Path, roles: Roles, dialect: Dialect) -> tuple[list[Table], Roles]:
    """Return what `read_sources` does for the images at any depth of a folder, which have no labels."""
    refuse_columns(folder, roles, dialect)
    paths = images_under(folder)
    return [_table_of_images(folder, {_FILE: paths, _LABEL: [""] * len(paths)}, dialect)], _IMAGE_ROLES


def read_pool(path: Path, first: Table, roles: Roles) -> Table:
    """Return the unlabelled rows or images at `path`, which go with the `first` table and its `roles`."""
    check_exists(path)
    encoded = roles.encoded
    if is_image_folder(path):
        if encoded is None or encoded.noun != "images":
            raise InputError(f"{path} is a folder, and {first.title} has no images. Give --unlabelled a table.")
        return _table_of_images(path, {encoded.names[0]: images_under(path)}, first.dialect)
    label = None if path.suffix.lower() == ".npz" else roles.label
    with working(f"Reading {path}"):
        table = read_table(path, first.columns, _later(first.dialect), label)
    table.select(encoded.names if encoded else (), f"Give it the columns of {first.title}.")
    is_a_source = table.title == first.title
    if table.has(roles.label) and not is_a_source and (read_labels(table, roles.label) != "").any():
        warnings.warn(f"The labels in {path} are not used. To use them, also give it after SOURCE.", stacklevel=2)
    return content_of(table) if is_worksheet(table) else table


def check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")


def refuse_columns(folder: Path, roles: Roles, dialect: Dialect) -> None:
    """Refuse any option that names a column, since a `folder` of images has none."""
    encoded = roles.encoded
    named = {
        "label": [roles.label] if roles.label else [],
        "text" if encoded and encoded.noun == "texts" else "image": encoded.names if encoded else (),
        "ignore": roles.ignore,
        "kinds": list(dialect.kinds),
    }
    for option, columns in named.items():
        if columns:
            raise InputError(
                f"{dialect.spelling.name(option)} names a column, {quoted(columns[:1])}, and {folder} is a folder of "
                "images. Leave it out."
            )


def _later(dialect: Dialect) -> Dialect:
    """Return the dialect for a later file, in which the first file's encoding and sheet only settle a doubt."""
    return replace(dialect, encoding=None, sheet=None, trained=dialect.file_choices)


def _read_source(path: Path, roles: Roles, dialect: Dialect, may_lack_labels: bool) -> Table:
    if is_image_folder(path):
        return _read_folder(path, roles.group, dialect)
    label: str | None = roles.label or "y"
    if path.suffix.lower() == ".npz" and may_lack_labels and not {label, f"{label}_train"} & set(read_arrays(path)):
        label = None
    expected = [name for name in (roles.label, *(roles.encoded.names if roles.encoded else ())) if name]
    with working(f"Reading {path}"):
        return read_table(path, expected, dialect, label)


def _read_folder(folder: Path, group: str | None, dialect: Dialect) -> Table:
    """Return the table of a folder's images. Those that are in no class's folder have no label."""
    paths, labels = images_and_labels(folder)
    columns = {_FILE: paths, _LABEL: labels}
    if group is not None:
        count = sum(map(bool, labels))  # the labelled images come first
        classes, indices = np.unique(labels[:count], return_inverse=True)
        images = Examples.of(Images(np.array(paths[:count], dtype=object)), indices, classes)
        groups = folder_groups(images, group, dialect.spelling) if count else None
        columns[_GROUP] = [*map(str, () if groups is None else groups), *labels[count:]]
    return _table_of_images(folder, columns, dialect)


def _table_of_images(folder: Path, columns: dict[str, list[str]], dialect: Dialect) -> Table:
    """Return the table with these `columns`, of which the first has the paths of the images in a `folder`."""
    table = Table.of(pd.DataFrame(columns, dtype=object), str(folder), dialect=Dialect(spelling=dialect.spelling))
    return replace(table, row_numbers=np.array(next(iter(columns.values())), dtype=str))


def _unnamed_label(source: Path, tables: list[Table], needs_labels: bool) -> str:
    """Return the column of labels where the user named none, which a worksheet or the kind of source may give."""
    if names := [name for table in filter(is_worksheet, tables) if (name := label_column_of(table))]:
        return names[0]
    if source.suffix.lower() == ".npz":
        return "y"
    if needs_labels:
        raise InputError(f"Name the column of class labels with {tables[0].dialect.spelling.name('label')}.")
    return _LABEL


def _with_labels(tables: list[Table], roles: Roles, may_lack: bool) -> list[Table]:
    """Return the tables, each with its column of labels. If the first `may_lack` that, it gets an empty one."""
    first = tables[0]
    label = roles.label
    if may_lack and not first.has(label):
        if first.has_a_column_like(label):
            first.find(label, fix="If that is meant as a new column, add it to the file and leave it empty.")
        empty = np.full(len(first), "", dtype=object)
        tables = [replace(first, columns=[*first.columns, label], cells=[*first.cells, empty]), *tables[1:]]
    known = np.empty(0, dtype=object)
    results = []
    for table in tables:
        table = content_of(table) if is_worksheet(table) else table
        labels = read_labels(table, label)
        if roles.blank_minus_one:
            labels = with_blank_minus_ones(labels)
        if table.suggested:
            labels = as_known_labels(labels, known)
        known = np.r_[known, pd.unique(labels)]
        index = table.find(label)
        results.append(replace(table, cells=[*table.cells[:index], labels, *table.cells[index + 1 :]]))
    return results
