"""`tailmargin predict`."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from tailmargin.commands.new_data import Part, image_part, reads_image_files, relative_names, scored, table_parts
from tailmargin.data.encoded_columns import image_column
from tailmargin.data.folder import images_under
from tailmargin.data.table import text_of
from tailmargin.exceptions import InputError
from tailmargin.held_out.calibration import probabilities
from tailmargin.model.loading import open_model
from tailmargin.model.model import Model
from tailmargin.report.tables import print_csv


def main(options: Namespace) -> None:
    model = open_model(options.model, options.encoder, "--encoder")
    temperature = model.temperature() if options.probabilities else None
    parts: Iterable[Part]
    if reads_image_files(model, options.source):
        header = ["file"]
        parts = [_images(options)]
    else:
        header = list(options.keep)
        if model.reader.noun == "images" and not header:  # so that each line is known, also if some are skipped
            header = [_column_of_images(model, options)]
        parts = table_parts(model, options, list(header))
    header.append(f"predicted {model.label}" if model.label in header else model.label)
    if options.probabilities:
        header += [f"p({name})" for name in _class_names(model)]

    rows = _rows(model, parts, temperature)
    first = next(rows)  # most mistakes show before anything is written
    print_csv(header, chain([first], rows))


def _class_names(model: Model) -> list[str]:
    """Return the model's classes as a table would hold them, so that the label 1.0 from Python is 1."""
    return [name if isinstance(name, str) else text_of(name) for name in model.classes_]


def _column_of_images(model: Model, options: Namespace) -> str:
    _, first_rows = next(table_parts(model, options, []))
    return image_column(first_rows, getattr(model.reader, "columns", ()))


def _images(options: Namespace) -> Part:
    """Return the images of SOURCE, with their paths inside it."""
    if options.keep:
        raise InputError("--keep names columns, and this model reads images. Leave it out, or give it a table.")
    source = options.source
    files = images_under(source)
    return image_part(files, relative_names(files, source if source.is_dir() else source.parent))


def _rows(model: Model, parts: Iterable[Part], temperature: float | None) -> Iterator[tuple[Any, ...]]:
    """Yield each example's line: its carried cells, its label, and with a `temperature` each class's probability."""
    names = np.array(_class_names(model), dtype=object)
    for carried, scores in scored(model, parts):
        columns: list[Any] = [*carried, names[scores.argmax(axis=1)].tolist()]
        if temperature is not None:
            for of_class in probabilities(scores, temperature).T.tolist():
                columns.append([f"{probability:.9g}" for probability in of_class])
        yield from zip(*columns)
