"""The labelled examples that `fit`, `advise` and `audit` read: a table, with any texts or images, or image folders."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from tailmargin.auto.encoding import EncoderChoice, encoded_examples
from tailmargin.auto.examples import Examples
from tailmargin.checks import whole
from tailmargin.commands.options import dialect_of, given_kinds
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.folder import load_classes
from tailmargin.data.labelled import as_image_list, read_labelled
from tailmargin.data.origin import Origin
from tailmargin.data.python_data import read_targets
from tailmargin.data.subfolders import folder_groups
from tailmargin.data.targets import Targets
from tailmargin.exceptions import InputError
from tailmargin.spelling import FLAGS, quoted

_COLUMN_OPTIONS = ("label", "text", "image", "ignore", "kind", "with_columns")


def read_examples(options: Namespace) -> Examples:
    """Return the examples in the command's SOURCE. Texts and images are encoded on the way."""
    if not options.source.exists():
        raise InputError(f"There is no file or folder {options.source}. Check the path.")
    examples = _from_folder(options) if options.source.is_dir() else _from_table(options)
    if not options.drop_label:
        return examples
    names = examples.targets.classes
    if unknown := [label for label in options.drop_label if label not in names]:
        raise InputError(f"--drop-label names {unknown[0]!r}, which no example has. The labels are {quoted(names)}.")
    if len(names) - len(set(options.drop_label)) < 2:
        raise InputError("--drop-label leaves fewer than two classes. Drop fewer.")
    return examples.without(np.isin(names, options.drop_label))


def check_out(options: Namespace) -> None:
    """Refuse an `--out` that is a folder, or that would overwrite the SOURCE."""
    out = options.out
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a new file.")
    if out.exists() and options.source.exists() and out.samefile(options.source):
        raise InputError(f"--out {out} is the table itself. Name a new file.")


def _from_folder(options: Namespace) -> Examples:
    for name in _COLUMN_OPTIONS:
        if getattr(options, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} names a column, and {options.source} is a folder of images. Leave it out.")
    names, split = load_classes(options.source)
    images = split.inputs
    targets = Targets(np.array(names), split.labels, folder_groups(split, options.group, FLAGS))
    examples = Examples(images, None, targets, Origin.of_files(split.indices, images.items))
    return encoded_examples(examples, (), _encoder_choice(options))


def _from_table(options: Namespace) -> Examples:
    path = options.source
    asked = EncodedColumns.asked(options.text, options.image, options.with_columns, FLAGS)
    dialect = replace(dialect_of(options, prose=bool(options.text)), kinds=given_kinds(options))
    rows = read_labelled(path, options.label, dialect, options.ignore, asked, options.group)
    rows = as_image_list(rows, has_encoder=bool(options.encoder))
    if options.size is not None and (rows.encoded is None or rows.encoded.noun != "images"):
        raise InputError(f"--size is for a folder of images or for --image, and {path} is a table. Leave it out.")
    if options.encoder and rows.encoded is None:
        raise InputError("--encoder needs the column of texts or images. Name it with --text COLUMN or --image.")
    targets, _ = read_targets(rows.y, rows.groups)
    examples = Examples(rows.inputs(), None, targets, rows.origin, rows.label)
    if rows.encoded is None:
        return examples
    choice = replace(_encoder_choice(options), file_choices=dialect.file_choices)
    return encoded_examples(examples, rows.encoded.names, choice)


def _encoder_choice(options: Namespace) -> EncoderChoice:
    return EncoderChoice(options.encoder, "--encoder", None if options.size is None else whole("--size", options.size))
