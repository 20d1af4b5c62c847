"""A command's SOURCE, any further files and its POOL, as tables. A folder of images is a table of their paths."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.commands.options import dialect_of, given_kinds
from tailmargin.data.dataset import Split
from tailmargin.data.dialect import Dialect
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.folder import images_and_labels, images_under
from tailmargin.data.images import Images
from tailmargin.data.joining import joined_tables
from tailmargin.data.labelled import feature_table
from tailmargin.data.labels import read_labels
from tailmargin.data.subfolders import folder_groups
from tailmargin.data.table import Table
from tailmargin.data.tables import read_table
from tailmargin.data.worksheets import as_known_labels, content_of, is_worksheet, label_column_of
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.spelling import FLAGS
from tailmargin.terminal import working

_COLUMN_OPTIONS = ("label", "text", "image", "ignore", "kind", "with_columns")
_FILE = "file"
_GROUP = "group"


@dataclass(frozen=True, eq=False)
class Sources:
    """All the rows of SOURCE and of the further files, as one `table`.

    Attributes
    ----------
    label, group : the names of those columns. The first is there even if no file had it.
    encoded : the columns of texts or images that were asked for.
    files : (n,) the index of each row's file, where SOURCE is 0.
    suggested : (n,) whether each row is from a file that `suggest` wrote.
    """

    table: Table
    label: str
    group: str | None
    encoded: EncodedColumns | None
    files: Array
    suggested: Array

    def features(self, ignore: Sequence[str]) -> Table:
        """Return the table without the label, the group and the columns to `ignore`."""
        return feature_table(self.table, self.label, ignore, self.encoded, self.group)

    @cached_property
    def labels(self) -> Array:
        """Each row's label (n,) as text, with "" where it has none."""
        return read_labels(self.table, self.label)


def refuse_column_options(options: Namespace, folder: Path) -> None:
    for name in _COLUMN_OPTIONS:
        if getattr(options, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} names a column, and {folder} is a folder of images. Leave it out.")


def check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")


def read_sources(options: Namespace, paths: list[Path], needs_labels: bool = True) -> Sources:
    """Return the rows of the files or folders at these `paths`. The first may lack labels if a later one has them."""
    for path in paths:
        check_exists(path)
    dialect = replace(dialect_of(options, prose=bool(options.text)), kinds=given_kinds(options))
    encoded = EncodedColumns.asked(options.text, options.image, options.with_columns, FLAGS)
    group = options.group
    if paths[0].is_dir():
        refuse_column_options(options, paths[0])
        encoded = EncodedColumns("images", (_FILE,))
        group = None if group is None else _GROUP
    may_lack_labels = len(paths) > 1 or not needs_labels
    tables = [_read_source(paths[0], options, dialect, may_lack_labels)]
    tables += [_read_source(path, options, _later(dialect), may_lack_labels=False) for path in paths[1:]]
    are_worksheets = list(map(is_worksheet, tables))
    label = _label_column(options, paths[0], tables, needs_labels)
    tables = _with_labels(tables, label, may_lack_labels)

    features = feature_table(tables[0], label, options.ignore, encoded, group)
    names = () if encoded is None else encoded.names
    uses_columns = encoded is None or encoded.with_others
    plain = [name for name in features.columns if uses_columns and name not in map(features.name_of, names)]
    sizes = list(map(len, tables))
    files = np.repeat(np.arange(len(tables)), sizes)
    return Sources(joined_tables(tables, plain, names), label, group, encoded, files, np.repeat(are_worksheets, sizes))


def unlabelled_folder(options: Namespace, folder: Path) -> Sources:
    """Return the images at any depth of a folder, with no labels."""
    refuse_column_options(options, folder)
    paths = images_under(folder)
    table = _table_of_images(folder, {_FILE: paths, "label": [""] * len(paths)})
    files = np.zeros(len(paths), dtype=int)
    return Sources(table, "label", None, EncodedColumns("images", (_FILE,)), files, files.astype(bool))


def read_pool(path: Path, sources: Sources, encoded: EncodedColumns | None) -> Table:
    """Return the table of POOL, for rows whose texts or images are in the `encoded` columns."""
    check_exists(path)
    first = sources.table
    if path.is_dir():
        if encoded is None or encoded.noun != "images":
            raise InputError(f"{path} is a folder, and {first.title} has no images. Give --unlabelled a table.")
        return _table_of_images(path, {encoded.names[0]: images_under(path)})
    label = None if path.suffix.lower() == ".npz" else sources.label
    with working(f"Reading {path}"):
        table = read_table(path, first.columns, _later(first.dialect), label, "train")
    table.select(encoded.names if encoded else (), f"Give it the columns of {first.title}.")
    is_a_source = table.title == first.title
    if table.has(sources.label) and not is_a_source and (read_labels(table, sources.label) != "").any():
        warnings.warn(f"The labels in {path} are not used. To use them, also give it after SOURCE.", stacklevel=2)
    return content_of(table) if is_worksheet(table) else table


def _table_of_images(folder: Path, columns: dict[str, list[str]]) -> Table:
    """Return the table with these `columns`, of which the first has the paths of the images in a `folder`."""
    table = Table.of(pd.DataFrame(columns, dtype=object), str(folder), dialect=Dialect(spelling=FLAGS))
    return replace(table, row_numbers=np.array(next(iter(columns.values())), dtype=str))


def _later(dialect: Dialect) -> Dialect:
    """Return the dialect for a later file, in which the first file's encoding and sheet only settle a doubt."""
    return replace(dialect, encoding=None, sheet=None, trained=dialect.file_choices)


def _read_source(path: Path, options: Namespace, dialect: Dialect, may_lack_labels: bool) -> Table:
    if path.is_dir():
        return _read_folder(path, options.group)
    label = options.label or "y"
    if path.suffix.lower() == ".npz" and may_lack_labels and not {label, f"{label}_train"} & set(read_arrays(path)):
        label = None
    expected = [name for name in (options.label, options.image, *options.text) if name]
    with working(f"Reading {path}"):
        return read_table(path, expected, dialect, label, "train")


def _read_folder(folder: Path, group: str | None) -> Table:
    """Return the table of a folder's images. Those that are in no class's folder have no label."""
    paths, labels = images_and_labels(folder)
    columns = {_FILE: paths, "label": labels}
    if group is not None:
        count = sum(map(bool, labels))  # the labelled images come first
        classes = np.unique(labels[:count], return_inverse=True)[1]
        images = Split.of(Images(np.array(paths[:count], dtype=object)), classes)
        groups = folder_groups(images, group, FLAGS) if count else None
        columns[_GROUP] = [*map(str, () if groups is None else groups), *labels[count:]]
    return _table_of_images(folder, columns)


def _label_column(options: Namespace, source: Path, tables: list[Table], needs_labels: bool) -> str:
    """Return the name of the column of labels. Without `--label`, a worksheet or the kind of source may give it."""
    if options.label:
        return options.label
    if source.is_dir():
        return "label"
    if names := [name for table in filter(is_worksheet, tables) if (name := label_column_of(table))]:
        return names[0]
    if source.suffix.lower() == ".npz":
        return "y"
    if needs_labels:
        raise InputError("Name the column of class labels with --label.")
    return "label"


def _with_labels(tables: list[Table], label: str, may_lack: bool) -> list[Table]:
    """Return the tables, each with its column of labels. If the first `may_lack` that, it gets an empty one."""
    first = tables[0]
    if may_lack and not first.has(label):
        if first.has_a_column_like(label):
            first.find(label, fix="If that is meant as a new column, add it to the file and leave it empty.")
        empty = np.full(len(first), "", dtype=object)
        tables = [replace(first, columns=[*first.columns, label], cells=[*first.cells, empty]), *tables[1:]]
    known = np.empty(0, dtype=object)
    results = []
    for table in tables:
        is_filled_in = is_worksheet(table)
        table = content_of(table) if is_filled_in else table
        labels = read_labels(table, label)
        if is_filled_in:
            labels = as_known_labels(labels, known)
        known = np.r_[known, np.unique(labels)]
        index = table.find(label)
        results.append(replace(table, cells=[*table.cells[:index], labels, *table.cells[index + 1 :]]))
    return results
