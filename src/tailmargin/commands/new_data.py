"""The data that `predict`, `evaluate` and `check` give a model, read and scored a part at a time."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.options import dialect_of
from tailmargin.examples.images import Images, UnreadableImage, is_image
from tailmargin.exceptions import InputError, Notes, warn_of
from tailmargin.linalg import blocks
from tailmargin.margin.task import no_progress
from tailmargin.model.model import Model
from tailmargin.model.readers.accept import as_images
from tailmargin.model.readers.combined import CombinedReader
from tailmargin.model.readers.encoded import BLOCK_SIZES, EncoderReader
from tailmargin.new_data.batch import Scored
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.read import is_image_folder, read_parts
from tailmargin.terminal import working

Part = tuple[list[Array], Any]  # columns of text (n,) to carry along, and n inputs
ScoredPart = tuple[list[Array], Scored]


class SkippedImages(InputError):
    """Some images could not be read. All the others were scored."""


def reads_image_files(model: Model, source: Path) -> bool:
    """Return whether SOURCE is to be read as an image or a folder of them, and not as a table."""
    needs_only_images = model.reader.noun == "images" and not isinstance(model.reader, CombinedReader)
    return needs_only_images and (not source.exists() or is_image_folder(source) or is_image(source.name))


def table_parts(model: Model, options: Namespace, carried: Sequence[str], label: str | None = None) -> Iterator[Part]:
    """Yield the table SOURCE in parts, each with its `carried` columns. `label` is its column of classes, if wanted."""
    source = options.source
    reader = model.reader
    if is_image_folder(source) or (source.is_file() and is_image(source.name)):
        trained_on = "a table" if reader.noun == "rows" else f"a table of {reader.noun}"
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


def scored(model: Model, parts: Iterable[Part]) -> Iterator[ScoredPart]:
    """Yield the carried columns and the scored rows of the `parts`, in blocks. Oddities are warned of at the end.

    An image that cannot be read is named and skipped. After all the others, `SkippedImages` is then raised.
    """
    notes = Notes()
    total = 0
    skipped: list[UnreadableImage] = []
    encodes = isinstance(model.reader, EncoderReader)
    with working(f"Encoding {model.reader.noun}") if encodes else nullcontext(no_progress) as progress:
        for part in parts:
            if model.reader.noun == "images":
                scored_blocks = _score_readable_images(model, part, notes, skipped)
            else:
                scored_blocks = _score_part(model, part, notes)
            for carried, rows in scored_blocks:
                yield carried, rows
                total += len(rows)
                progress(f"{total:,} done")
    warn_of(notes)
    if skipped:
        raise SkippedImages(f"Skipped {len(skipped):,} of {total + len(skipped):,} images, which are named above.")


def _score_part(model: Model, part: Part, notes: Notes) -> Iterator[ScoredPart]:
    """Yield the carried columns and the scored rows of one part, in blocks."""
    carried, inputs = part
    done = 0
    for rows in model.score_blocks(inputs, notes, Dialect()):
        yield [column[done : done + len(rows)] for column in carried], rows
        done += len(rows)


def _score_readable_images(
    model: Model, part: Part, notes: Notes, skipped: list[UnreadableImage]
) -> Iterator[ScoredPart]:
    """Yield what `_score_part` does. A block with an image that cannot be read is scored again without all such."""
    carried, inputs = part
    reader: Any = model.reader
    images = as_images(inputs, reader.white, getattr(reader, "columns", ()))

    def scores_of(rows: Array) -> list[ScoredPart]:
        examples = inputs if isinstance(reader, CombinedReader) else images
        chosen = [column[rows] for column in carried], examples[rows]
        return list(_score_part(model, chosen, notes)) if len(rows) else []

    for block in blocks(len(images), BLOCK_SIZES["images"]):
        rows = np.arange(block.start, block.stop)
        try:
            yield from scores_of(rows)
        except UnreadableImage:
            faults = images[rows].faults()
            for position, error in faults.items():
                place = "" if isinstance(inputs, Images) else f"Row {inputs.row_numbers[rows[position]]}: "
                warnings.warn(f"{place}{error}", stacklevel=2)
            skipped += faults.values()
            yield from scores_of(np.delete(rows, list(faults)))
