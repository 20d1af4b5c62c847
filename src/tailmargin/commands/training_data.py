"""The examples that `fit`, `advise` and `audit` read: tables, with any texts or images, or image folders."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from tailmargin.auto.encoding import encoded_examples
from tailmargin.auto.examples import Examples
from tailmargin.checks import Array
from tailmargin.commands.options import encoder_choice
from tailmargin.commands.sources import Sources, check_exists, read_pool, read_sources, refuse_column_options
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.folder import load_classes
from tailmargin.data.joining import with_kinds_as_in
from tailmargin.data.labelled import Labelled, as_image_list, labelled_rows, warn_of_blanks
from tailmargin.data.labels import check_labels
from tailmargin.data.origin import Origin
from tailmargin.data.python_data import read_targets
from tailmargin.data.subfolders import folder_groups
from tailmargin.data.table import Table
from tailmargin.data.targets import Targets
from tailmargin.exceptions import InputError
from tailmargin.output import Output
from tailmargin.spelling import FLAGS, quoted
from tailmargin.terminal import say

OWN_ROWS = True  # the value of `--unlabelled` when it is given with no POOL
_OTHER_FORMATS = (".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq", ".json", ".jsonl", ".npz", ".gz", ".tsv")


def read_examples(options: Namespace, pool: Path | bool | None = None) -> Examples:
    """Return the examples in the command's SOURCE and further files. Texts and images are encoded on the way.

    `pool` is the value of `--unlabelled`.
    """
    check_exists(options.source)
    is_one_folder = options.source.is_dir() and not options.more and pool is None
    examples = _from_folder(options) if is_one_folder else _from_tables(options, pool)
    if not options.drop_label:
        return examples
    names = examples.targets.classes
    check_dropped_labels(options.drop_label, names)
    if len(names) - len(set(options.drop_label)) < 2:
        raise InputError("--drop-label leaves fewer than two classes. Drop fewer.")
    return examples.without(np.isin(names, options.drop_label))


def check_dropped_labels(dropped: list[str], names: Array) -> None:
    if unknown := [label for label in dropped if label not in names]:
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


def _from_folder(options: Namespace) -> Examples:
    refuse_column_options(options, options.source)
    names, split = load_classes(options.source)
    images = split.inputs
    targets = Targets(np.array(names), split.labels, folder_groups(split, options.group, FLAGS))
    examples = Examples(images, None, targets, Origin.of_files(split.indices, images.items))
    return encoded_examples(examples, (), encoder_choice(options))


def _from_tables(options: Namespace, pool: Path | bool | None) -> Examples:
    paths = [options.source, *options.more]
    sources = read_sources(options, paths)
    _refuse_files_left_blank(sources, paths)
    rows = labelled_rows(sources.table, sources.label, options.ignore, sources.encoded, sources.group)
    if pool is not OWN_ROWS:
        _warn_of_blanks(sources, "--unlabelled learns from them." if options.command == "fit" and not pool else "")
    suggested = bool(sources.suggested.any())
    # The first rows that are suggested are meant to be of different classes.
    check_labels(rows.y, sources.label, sources.table, may_all_differ=suggested)
    rows = as_image_list(rows, has_encoder=bool(options.encoder))
    check_encoder_options(options, rows.encoded, str(options.source))
    unlabelled = _pool(pool, sources, rows)
    if options.more or unlabelled is not None:
        rows = _with_kinds_of_all_rows(rows, sources, unlabelled)
    targets, _ = read_targets(rows.y, rows.groups)
    examples = Examples(rows.inputs(), None, targets, rows.origin, rows.label, pool=unlabelled, suggested=suggested)
    if (sources.labels == "").any():
        examples = replace(examples, source=sources.table[sources.files == 0])
    if rows.encoded is None:
        return examples
    choice = replace(encoder_choice(options), file_choices=sources.table.dialect.file_choices)
    return encoded_examples(examples, rows.encoded.names, choice)


def _warn_of_blanks(sources: Sources, remedy: str) -> None:
    """Point out the rows that have no label. Beside a file of `suggest`, those of SOURCE are expected."""
    expected = (sources.files == 0) & ~sources.suggested & sources.suggested.any()
    warn_of_blanks(sources.table[~expected], sources.label, remedy)
    if remedy and (sources.labels[expected] == "").any():
        say(f"The other rows of {sources.table.title} have no label. {remedy}")


def _with_kinds_of_all_rows(rows: Labelled, sources: Sources, pool: Table | None) -> Labelled:
    """Return the labelled `rows` with the kinds of column that all of SOURCE shows, or else a longer `pool`."""
    larger = sources.table[sources.files == 0]
    if pool is not None and len(pool) > len(larger):
        larger = pool
    if larger.matrix is not None:
        return rows
    return replace(rows, X=with_kinds_as_in(rows.X, larger, rows.encoded.names if rows.encoded else ()))


def _refuse_files_left_blank(sources: Sources, paths: list[Path]) -> None:
    """Refuse a further file, or one that `suggest` wrote, that has no label at all."""
    for index, path in enumerate(paths):
        in_file = sources.files == index
        if (index or sources.suggested[0]) and (sources.labels[in_file] == "").all():
            raise InputError(f"Column {sources.label!r} of {path} is empty. Fill it in, and save the file.")


def _pool(pool: Path | bool | None, sources: Sources, rows: Labelled) -> Table | None:
    """Return the unlabelled rows that `--unlabelled` asks for, if it was given."""
    if isinstance(pool, Path):
        return read_pool(pool, sources, rows.encoded)
    if pool is None:
        return None
    is_blank = sources.labels == ""
    if not is_blank.any():
        raise InputError(f"All of {sources.table.title} has labels. Give --unlabelled the rows or images that do not.")
    return sources.table[is_blank]
