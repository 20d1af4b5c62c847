"""The data that `predict` and `evaluate` give a model, read and scored a part at a time."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.options import dialect_of
from tailmargin.data.dialect import Dialect
from tailmargin.data.folder import is_image
from tailmargin.data.images import Images
from tailmargin.data.notes import Notes, warn_of
from tailmargin.data.tables import read_parts
from tailmargin.exceptions import InputError
from tailmargin.margin.task import no_progress
from tailmargin.model.model import Model
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.terminal import working

Part = tuple[list[Array], Any]  # columns of text (n,) to carry along, and n inputs


def table_parts(model: Model, options: Namespace, carried: Sequence[str], label: str | None = None) -> Iterator[Part]:
    """Yield the table SOURCE in parts, each with its `carried` columns. `label` is its column of classes, if wanted."""
    source = options.source
    reader = model.reader
    if source.is_dir() or (source.is_file() and is_image(source.name)):
        trained_on = "a table of texts" if reader.noun == "texts" else "a table"
        given = "a folder" if source.is_dir() else "an image"
        raise InputError(f"{options.model} was fitted on {trained_on}, and {source} is {given}. Give it a table.")
    dialect = dialect_of(options, reader.noun == "texts", reader.file_choices)
    expected = reader.needed_columns if label is None else [*reader.needed_columns, label]
    for table in read_parts(source, expected, dialect, label):
        if label is not None:
            table.find(label, fix="Name its column of classes with --label.")
        yield [table.texts(name) for name in carried], table


def image_part(files: list[str], carried: Sequence[str]) -> Part:
    """Return image files as one part, with one `carried` text for each. They are opened only when they are scored."""
    return [np.array(carried, dtype=object)], Images(np.array(files, dtype=object))


def relative_names(files: list[str], root: Path) -> list[str]:
    """Return the files' paths from `root`, with escapes for any bytes that are not UTF-8."""
    return [Path(file).relative_to(root).as_posix().encode(errors="backslashreplace").decode() for file in files]


def scored(model: Model, parts: Iterator[Part] | list[Part]) -> Iterator[tuple[list[Array], Array]]:
    """Yield the carried columns and the scores (n, c) of the `parts`, in blocks. Oddities are warned of at the end."""
    notes = Notes()
    total = 0
    encodes = isinstance(model.reader, EncoderReader)
    with working(f"Encoding {model.reader.noun}") if encodes else nullcontext(no_progress) as progress:
        for carried, inputs in parts:
            done = 0
            for scores in model.score_blocks(inputs, notes, Dialect()):
                yield [column[done : done + len(scores)] for column in carried], scores
                done += len(scores)
                total += len(scores)
                progress(f"{total:,} done")
    warn_of(notes)
