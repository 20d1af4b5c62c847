"""`tailmargin predict`."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from tailmargin.checks import share
from tailmargin.commands.new_data import (
    Part,
    SkippedImages,
    image_part,
    reads_image_files,
    relative_names,
    scored,
    table_parts,
)
from tailmargin.commands.trained_model import assumed_shares, class_names, opened_model
from tailmargin.csv_text import print_csv
from tailmargin.datasets.folder import images_under
from tailmargin.exceptions import InputError
from tailmargin.model.model import Model
from tailmargin.new_data.batch import BatchSample, Scored
from tailmargin.new_data.check import FEWEST_ROWS
from tailmargin.tables.encoded_columns import image_column
from tailmargin.terminal import say

_WATCHED_ROWS = 1000
_FALSE_WARNINGS = 1e-4  # a warning that nobody asked for is kept for a plain shift
_USUAL_LOSS = 0.05
_SEPARATOR = "|"


class Answers:
    """The `model`'s label, and the set of classes and the probabilities if the `options` ask for them.

    Whatever is wrong with the options is raised before any data is read.
    """

    def __init__(self, model: Model, options: Namespace) -> None:
        self._model = model
        self._names = np.array(class_names(model), dtype=object)
        self._has_probabilities = options.probabilities
        if options.probabilities:
            model.check_probabilities()
        self._set_threshold = None
        if options.coverage is not None:
            coverage = share("--coverage", options.coverage, example=0.9)
            self._set_threshold = model.baseline.set_rule.threshold(coverage)
        if options.lose is not None and options.unknown is None:
            raise InputError("--lose says how many ordinary rows may get the label of --unknown. Give that label too.")
        self._unknown = options.unknown
        self._most_novelty = 1 - share("--lose", _USUAL_LOSS if options.lose is None else options.lose, _USUAL_LOSS)
        self._judge = None if options.unknown is None else model.baseline.novelty

    def header(self, carried: list[str]) -> list[str]:
        """Return the names of the columns, which follow those that are `carried`."""
        label = self._model.label
        header = [f"predicted {label}" if label in carried else label]
        if self._set_threshold is not None:
            header.append(f"{label} set")
        if self._has_probabilities:
            header += [f"p({name})" for name in self._names]
        return header

    def columns(self, rows: Scored) -> Iterator[list[str]]:
        """Yield each column's cells for these `rows`."""
        labels = self._names[self._model.decisions(rows).argmax(axis=1)]
        if self._judge is not None:
            labels[self._judge(rows) > self._most_novelty] = self._unknown
        yield labels.tolist()
        if self._set_threshold is not None:
            yield self._sets(rows, self._set_threshold)
        if self._has_probabilities:
            for of_class in self._model.probabilities_of(rows.scores).T.tolist():
                yield [f"{probability:.9g}" for probability in of_class]

    def _sets(self, rows: Scored, threshold: float) -> list[str]:
        """Return each row's set as one cell, with the likeliest class first."""
        names = np.array([name.replace(_SEPARATOR, f"\\{_SEPARATOR}") for name in self._names], dtype=object)
        scores = self._model.baseline.set_scores(rows)
        sizes = (scores >= threshold).sum(axis=1)
        ranked = np.argsort(-scores, axis=1, kind="stable")
        return [_SEPARATOR.join(names[order[:size]]) for order, size in zip(ranked, sizes)]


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
    if options.probabilities:
        say(assumed_shares(model))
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
    check = model.baseline.check(sample, model.policy.for_labels, _FALSE_WARNINGS)
    if check.shifted:
        warnings.warn(f"{check.finding} `tailmargin check` says more.", stacklevel=2)
