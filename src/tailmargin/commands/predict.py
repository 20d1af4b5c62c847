"""`tailmargin predict`."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain

from tailmargin.commands.answers import Answers
from tailmargin.commands.new_data import (
    Part,
    SkippedImages,
    image_part,
    reads_image_files,
    relative_names,
    scored,
    table_parts,
)
from tailmargin.commands.trained_model import opened_model
from tailmargin.csv_text import print_csv
from tailmargin.datasets.folder import images_under
from tailmargin.exceptions import InputError
from tailmargin.model.model import Model
from tailmargin.new_data.batch import BatchSample
from tailmargin.new_data.check import FEWEST_ROWS
from tailmargin.tables.encoded_columns import image_column

_WATCHED_ROWS = 1000
_FALSE_WARNINGS = 1e-4  # a warning that nobody asked for is kept for a plain shift


def main(options: Namespace) -> None:
    model = opened_model(options)
    answers = Answers(model, options)
    parts: Iterator[Part]
    if reads_image_files(model, options.source):
        carried = ["file"]
        parts = iter([_images(options)])
    else:
        carried = list(options.keep)
        parts = table_parts(model, options, carried)
        if model.reader.noun == "images" and not carried:
            carried, parts = _carrying_images(model, parts)

    sample = BatchSample(_WATCHED_ROWS)
    lines = _lines(model, parts, answers, sample)
    first = next(lines)  # most mistakes show before anything is written
    try:
        print_csv([*carried, *answers.header(carried)], chain([first], lines))
    except SkippedImages:
        _warn_of_shift(model, sample)
        raise
    _warn_of_shift(model, sample)


def _carrying_images(model: Model, parts: Iterator[Part]) -> tuple[list[str], Iterator[Part]]:
    """Return the column of images and the parts that carry it, so that each line is known though some be skipped."""
    first = next(parts)
    name = image_column(first[1], getattr(model.reader, "columns", ()))
    return [name], (([table.texts(name)], table) for _, table in chain([first], parts))


def _images(options: Namespace) -> Part:
    """Return the images of SOURCE, with their paths inside it."""
    if options.keep:
        raise InputError("--keep names columns, and this model reads images. Leave it out, or give it a table.")
    source = options.source
    files = images_under(source)
    return image_part(files, relative_names(files, source if source.is_dir() else source.parent))


def _lines(model: Model, parts: Iterable[Part], answers: Answers, sample: BatchSample) -> Iterator[tuple[str, ...]]:
    """Yield each example's carried cells and its `answers`, and add it to the `sample`."""
    for carried, rows in scored(model, parts):
        sample.add(rows)
        yield from zip(*carried, *answers.columns(rows))


def _warn_of_shift(model: Model, sample: BatchSample) -> None:
    if not model.has_baseline or sample.total < FEWEST_ROWS:
        return
    check = model.baseline.check(sample, model.rule, _FALSE_WARNINGS)
    if check.shifted:
        warnings.warn(f"{check.finding} `tailmargin check` says more.", stacklevel=2)
