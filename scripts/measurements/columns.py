"""Texts beside other columns, against each alone.

No public set at hand has both. So each class of a real table is paired with a class of real texts, and each row is
given a different text of its class. A part is turned into noise by shuffling it between the rows.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from measurements.metrics import class_errors
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.problems.catalogue import GROUPS
from measurements.problems.draws import pool_of, prepared_sets
from measurements.problems.sources import Rows, rows_of
from measurements.store import Record, Task, results_of
from tailmargin.auto.encoding import Encoded
from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.labelled import Examples
from tailmargin.examples.origin import Origin
from tailmargin.exceptions import Notes
from tailmargin.model.readers.combined import CombinedReader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.tables.combined import Combined
from tailmargin.tables.table import Table
from tailmargin.terminal import print_table

_TEXTS = {"reporting": ("goemotions", "hwu64"), "development": ("debian_sections", "banking77")}
_CONDITIONS = ("text", "columns", "both", "text and noise", "columns and noise")
_MOST_CLASSES = 7
_FEWEST_ROWS = 20  # of a class, half of which train
_MOST_ROWS = 800


def _paired_rows(table_labels: Array, text_labels: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the rows of the table (n,), the rows of the texts that go with them, and their classes, shuffled."""
    table_counts = np.bincount(table_labels)
    classes = [k for k in np.argsort(-table_counts)[:_MOST_CLASSES] if table_counts[k] >= _FEWEST_ROWS]
    largest_of_texts = np.argsort(-np.bincount(text_labels))[: 2 * _MOST_CLASSES]
    text_classes = largest_of_texts[np.sort(rng.choice(len(largest_of_texts), len(classes), replace=False))]
    triples = []
    for label, (table_class, text_class) in enumerate(zip(classes, text_classes)):
        table_rows = rng.permutation(np.flatnonzero(table_labels == table_class))[:_MOST_ROWS]
        text_rows = rng.permutation(np.flatnonzero(text_labels == text_class))
        triples += [(row, text, label) for row, text in zip(table_rows, text_rows)]
    return tuple(rng.permutation(triples).T)


def _inputs(table: Table | None, texts: Array | None) -> Table | Array | Combined:
    if table is None:
        assert texts is not None
        return texts
    if texts is None:
        return table
    placeholders = np.zeros(len(texts), dtype=int)
    with_text = Table(table.title, ["text", *table.columns], [placeholders, *table.cells], table.row_numbers)
    return Combined(with_text, {"text": texts})


def _errors(table: Table | None, texts: Array | None, labels: Array, trains: Array) -> list[float]:
    """Return the worst class's and the balanced test error of a default fit on the parts that are given."""
    sample = None if texts is None else texts[0].tolist()
    reader = EncoderReader(SavedEncoder(EncoderSpec("hf", "", "texts"), sample=sample), ("text",))
    rows = np.flatnonzero(trains)
    examples = Examples.of(_inputs(table, texts)[rows], labels[rows], np.arange(labels.max() + 1), Origin.at(rows))
    encoded = None if texts is None else Encoded(reader, examples.inputs)
    model = fit_model(examples, FitOptions(keep_examples=False), encoded=encoded).model

    features = [texts[~trains]] if texts is not None and isinstance(model.reader, EncoderReader) else []
    table_reader = model.reader.others if isinstance(model.reader, CombinedReader) else model.reader
    if not isinstance(table_reader, EncoderReader):
        assert table is not None and table_reader is not None
        features += table_reader.feature_blocks(table[~trains], Notes(), table.dialect)
    errors = class_errors(labels[~trains], model.scorer(np.hstack(features)).argmax(axis=1))
    return [errors.max(), errors.mean()]


@dataclass(frozen=True)
class Pairing(Task):
    """The errors with each part alone, with both, and with either one beside the other as noise."""

    table: str
    texts: str
    seed: int

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return *pool_of(self.table, folder).contents, *pool_of(self.texts, folder).contents

    def measure(self, folder: Path) -> Record:
        rng = np.random.default_rng(self.seed)
        table_pool = pool_of(self.table, folder)
        text_pool = pool_of(self.texts, folder)
        table_rows, text_rows, labels = _paired_rows(table_pool.labels, text_pool.labels, rng)
        table = Table.of(rows_of(table_pool.features, table_rows))
        texts = text_pool.features[text_rows]
        trains = np.zeros(len(labels), dtype=bool)
        for label in range(labels.max() + 1):
            trains[np.flatnonzero(labels == label)[::2]] = True
        shuffled = rng.permutation(len(labels))
        conditions = {
            "text": (None, texts),
            "columns": (table, None),
            "both": (table, texts),
            "text and noise": (table[shuffled], texts),
            "columns and noise": (table, texts[shuffled]),
        }
        with warnings.catch_warnings(action="ignore"):
            return {name: _errors(*parts, labels, trains) for name, parts in conditions.items()}


def _rows(texts: str, tables: list[str], options: Options) -> Iterator[list[object]]:
    """Yield a row for each kind of error, with its means over the draws and then over the `tables`."""
    records = results_of([Pairing(table, texts, seed) for table in tables for seed in options.seeds], options)
    errors = np.array([[record[condition] for condition in _CONDITIONS] for record in records])
    by_table = errors.reshape(len(tables), -1, *errors.shape[1:]).mean(axis=1)
    for index, metric in enumerate(("worst class", "balanced")):
        better_alone = by_table[:, :2, index].min(axis=1).mean()
        yield [texts, metric, *by_table[:, :, index].mean(axis=0).tolist(), better_alone]


def _run(options: Options) -> None:
    rows: list[list[object]] = []
    for group in options.data:
        tables = [name for name, entry in GROUPS[group].items() if entry.is_table]
        for texts in prepared_sets(_TEXTS[group], options.folder):
            rows += _rows(texts, tables, options)
    print_table(["texts", "error", *_CONDITIONS, "the better alone"], rows, left=(0, 1))


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"data": _TEXTS}, Options(seeds=(0, 1, 2)))
