"""The examples that `fit`, `advise` and `audit` read: tables, with any texts or images, or image folders."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.options import roles_of, training_dialect
from tailmargin.datasets.folder import load_classes
from tailmargin.datasets.sources import read_pool, read_sources, refuse_columns
from tailmargin.datasets.subfolders import folder_groups
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.output import Output
from tailmargin.spelling import FLAGS, quoted
from tailmargin.tables.combined import Combined
from tailmargin.tables.encoded_columns import EncodedColumns
from tailmargin.tables.files.read import is_image_folder
from tailmargin.tables.joining import joined_tables, with_kinds_as_in
from tailmargin.tables.labels import MINUS_ONE, read_labels
from tailmargin.tables.roles import Roles, examples_in, warn_of_blanks
from tailmargin.tables.table import Table
from tailmargin.terminal import say

OWN_ROWS = True  # the value of `--unlabelled` when it is given with no POOL
_OTHER_FORMATS = (".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq", ".json", ".jsonl", ".npz", ".gz", ".tsv")


def read_examples(options: Namespace, pool: Path | bool | None = None) -> Examples:
    """Return the examples in the command's SOURCE and further files. `pool` is the value of `--unlabelled`."""
    if is_image_folder(options.source) and not options.more and pool is None:
        examples = _from_folder(options)
    else:
        examples = _from_tables(options, pool)
    return _without_labels(examples, options.drop_label) if options.drop_label else examples


def _from_folder(options: Namespace) -> Examples:
    refuse_columns(options.source, roles_of(options), training_dialect(options))
    examples = load_classes(options.source)
    return replace(examples, groups=folder_groups(examples, options.group, FLAGS))


def _from_tables(options: Namespace, pool: Path | bool | None) -> Examples:
    tables, roles = read_sources([options.source, *options.more], roles_of(options), training_dialect(options))
    _refuse_files_left_blank(tables, roles.label)
    roles = roles.with_listed_images(tables[0], has_encoder=bool(options.encoder))
    check_encoder_options(options, roles.encoded, str(options.source))
    table = joined_tables(tables, roles)
    examples = examples_in(table, roles)
    if pool is not OWN_ROWS:
        remedy = "--unlabelled learns from them." if options.command == "fit" and not pool else ""
        _warn_of_blanks(table, tables[0], roles.label, remedy)
    examples = replace(
        examples,
        pool=_pool(pool, table, roles),
        whole_table=tables[0] if len(examples) < len(table) else None,
        suggested=table.suggested,
    )
    return _with_kinds_of_all_rows(examples, tables[0]) if options.more or pool is not None else examples


def _refuse_files_left_blank(tables: list[Table], label: str) -> None:
    """Refuse a further file, or one that `suggest` wrote, that has no label at all."""
    for index, table in enumerate(tables):
        if (index or table.suggested) and (read_labels(table, label) == "").all():
            raise InputError(f"Column {label!r} of {table.title} is empty. Fill it in, and save the file.")


def _warn_of_blanks(table: Table, first: Table, label: str, remedy: str) -> None:
    """Point out the rows that have no label. Beside a file of `suggest`, those of the `first` file are expected."""
    if first.suggested or not table.suggested:
        warn_of_blanks(table, label, remedy)
        return
    warn_of_blanks(table[len(first) :], label, remedy)
    if remedy and (read_labels(first, label) == "").any():
        say(f"The other rows of {first.title} have no label. {remedy}")


def _pool(pool: Path | bool | None, table: Table, roles: Roles) -> Table | None:
    """Return the unlabelled rows that `--unlabelled` asks for, if it was given."""
    if isinstance(pool, Path):
        return read_pool(pool, table, roles)
    if pool is None:
        return None
    is_blank = read_labels(table, roles.label) == ""
    if not is_blank.any():
        raise InputError(f"All of {table.title} has labels. Give --unlabelled the rows or images that do not.")
    return table[is_blank]


def _with_kinds_of_all_rows(examples: Examples, first: Table) -> Examples:
    """Return the examples with the kinds of column that all of the `first` file shows, or else their longer pool."""
    larger = first if examples.pool is None else max(first, examples.pool, key=len)
    inputs = examples.inputs
    if larger.matrix is None and isinstance(inputs, Table):
        inputs = with_kinds_as_in(inputs, larger, encoded=())
    elif isinstance(inputs, Combined):
        inputs = replace(inputs, table=with_kinds_as_in(inputs.table, larger, examples.header.encoded))
    return replace(examples, inputs=inputs)


def _without_labels(examples: Examples, dropped: list[str]) -> Examples:
    check_dropped_labels(dropped, examples.classes)
    kept = np.flatnonzero(~np.isin(examples.classes, dropped))
    if len(kept) < 2:
        raise InputError("--drop-label leaves fewer than two classes. Drop fewer.")
    examples = examples.with_classes(kept)
    if examples.groups is None:
        return examples
    return replace(examples, groups=np.unique(examples.groups, return_inverse=True)[1])


def check_dropped_labels(dropped: list[str], names: Array) -> None:
    """Refuse a label to drop that is none of the `names`. A table's -1 has been read as no label already."""
    if unknown := [label for label in dropped if label not in names and label != MINUS_ONE]:
        raise InputError(f"--drop-label names {unknown[0]!r}, which no example has. The labels are {quoted(names)}.")


def check_out(options: Namespace) -> None:
    """Refuse an `--out` that is a folder, or that would overwrite one of the command's inputs."""
    out = options.out
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a new file.")
    for path in (options.source, *options.more, getattr(options, "unlabelled", None)):
        if out.exists() and isinstance(path, Path) and path.exists() and out.samefile(path):
            raise InputError(f"--out {out} is the table itself. Name a new file.")


def check_csv_out(options: Namespace, output: Output) -> None:
    """Refuse an `--out` as `check_out` and the `output` do, or if its name promises another format than CSV."""
    check_out(options)
    if options.out.suffix.lower() in _OTHER_FORMATS and not output.force:
        raise InputError(f"--out {options.out} would be a CSV file. End its name in .csv.")
    output.check(options.out)


def check_encoder_options(options: Namespace, encoded: EncodedColumns | None, title: str) -> None:
    """Refuse the options that need texts or images, unless such columns are `encoded`."""
    if options.size is not None and (encoded is None or encoded.noun != "images"):
        raise InputError(f"--size is for a folder of images or for --image, and {title} is a table. Leave it out.")
    if options.encoder and encoded is None:
        raise InputError("--encoder needs the column of texts or images. Name it with --text COLUMN or --image.")
