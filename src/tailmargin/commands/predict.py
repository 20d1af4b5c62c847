"""`tailmargin predict`."""

import io
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.embedding import Embedding
from tailmargin.commands.model_file import TableModel
from tailmargin.commands.source import dialect_of
from tailmargin.data.columns import warn_of
from tailmargin.data.folder import images_under
from tailmargin.data.images import Images
from tailmargin.data.tables import read_parts
from tailmargin.data.texts import Raw, Texts
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.report.tables import write_csv
from tailmargin.terminal import working
from tailmargin.training.settings import TrainerSettings

_PART_SCORES, _PART_IMAGES, _PART_TEXTS = 10**6, 256, 4096

Parts = Iterator[tuple[list[Array], Array]]  # the columns to carry through, and the features


def main(options: Namespace) -> None:
    model, notes = TableModel.load(options.model), Counter[str]()
    embedding = model.embedding
    reads_images = embedding is not None and embedding.column is None
    if options.source.is_dir() and not reads_images:
        raise InputError(f"{options.model} was fitted on a table, and {options.source} is a folder. Give it a table.")
    if options.encoder and embedding is None:
        raise InputError(f"{options.model} was fitted without an encoder. Leave out --encoder.")
    parts = _of_table(model, options, notes) if embedding is None else _encoded(embedding, options, notes)
    rows = (row for kept, X in parts for row in _rows(model, kept, X, options.probabilities))
    first = next(rows)  # most mistakes show before anything is written
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    label = f"predicted {model.label}" if model.label in options.keep else model.label
    chances = [f"p({name})" for name in model.classes if options.probabilities]
    write_csv(sys.stdout, [*(["file"] if reads_images else options.keep), label, *chances], chain([first], rows))
    warn_of(notes)


def _of_table(model: TableModel, options: Namespace, notes: Counter[str]) -> Parts:
    used = [column.name for column in model.columns.used]
    for table in read_parts(options.source, used, dialect_of(options, False)):
        if table.matrix is not None and len(table.columns) != len(model.columns.all):
            raise InputError(
                f"{table.title} has {len(table.columns)} features and the model was fitted on "
                f"{len(model.columns.all)}. Give the same features."
            )
        yield [table.texts(name) for name in options.keep], model.columns.encode(table.select(used), notes)


def _encoded(embedding: Embedding, options: Namespace, notes: Counter[str]) -> Parts:
    """Nothing is cached, so predicting writes nothing to disk."""
    parts = _images(embedding.white, options) if embedding.column is None else _texts(embedding.column, options)
    first = next(parts)  # before the encoder, which is slow to load
    encoder, devices, done = embedding.load(options.encoder), TrainerSettings().devices(), 0
    with working(f"Encoding {first[1].noun}") as update:
        for kept, inputs in chain([first], parts):
            yield kept, encoder.features(inputs, devices, cached=False, notes=notes)
            update(f"{(done := done + len(inputs)):,} done")


def _images(white: int, options: Namespace) -> Iterator[tuple[list[Array], Raw]]:
    if options.keep:
        raise InputError("--keep names columns, and this model reads images. Leave it out.")
    files, root = images_under(options.source), options.source if options.source.is_dir() else options.source.parent
    for part in blocks(len(files), _PART_IMAGES):
        names = [Path(file).relative_to(root).as_posix().encode(errors="backslashreplace") for file in files[part]]
        yield [np.array([name.decode() for name in names])], Images(np.array(files[part], dtype=object), white)


def _texts(column: str, options: Namespace) -> Iterator[tuple[list[Array], Raw]]:
    for table in read_parts(options.source, [column], dialect_of(options, True)):
        kept, texts = [table.texts(name) for name in options.keep], table.texts(column)
        for part in blocks(len(texts), _PART_TEXTS):
            yield [each[part] for each in kept], Texts(texts[part])


def _rows(model: TableModel, kept: list[Array], X: Array, probabilities: bool) -> Iterator[list[Any]]:
    for part in blocks(len(X), max(1, _PART_SCORES // len(model.classes))):
        scores = model.scorer(X[part])
        chances = model.scorer.probabilities(scores).T.tolist() if probabilities else []
        labels = model.classes[scores.argmax(axis=1)].tolist()
        yield from map(
            list, zip(*(texts[part] for texts in kept), labels, *([f"{p:.9g}" for p in each] for each in chances))
        )
