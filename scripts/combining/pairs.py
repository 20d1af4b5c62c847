"""Examples that have both a text and other columns.

No public set at hand has both. So each class of a real table is paired with a class of real texts, and each row is
given a different text of its class. A part is turned into noise by shuffling it between the rows.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from problems.draws import pool_of

from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.labelled import Examples, Targets
from tailmargin.examples.origin import Origin
from tailmargin.exceptions import Notes
from tailmargin.model.readers.combined import CombinedReader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.tables.combined import Combined
from tailmargin.tables.table import Table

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


def _errors(table: Table | None, texts: Array | None, labels: Array, trains: Array) -> list[float]:
    """Return the worst class's and the balanced test error of a default fit on the parts that are given."""
    reader = EncoderReader(SavedEncoder(EncoderSpec("hf", "", "texts")), ("text",))
    inputs: Any = texts if table is None else table
    if table is not None and texts is not None:
        with_text = Table(table.title, ["text", *table.columns], [labels * 0, *table.cells], table.row_numbers)
        inputs = Combined(with_text, {"text": texts})
    rows = np.flatnonzero(trains)
    targets = Targets(np.arange(labels.max() + 1), labels[rows])
    examples = Examples(inputs[rows], None if texts is None else reader, targets, Origin.at(rows))
    model = fit_model(examples, FitOptions(keep_examples=False)).model

    features = [texts[~trains]] if isinstance(model.reader, EncoderReader) else []
    table_reader = model.reader.others if isinstance(model.reader, CombinedReader) else model.reader
    if not isinstance(table_reader, EncoderReader):
        features += table_reader.feature_blocks(table[~trains], Notes(), table.dialect)
    wrong = model.scorer(np.hstack(features)).argmax(axis=1) != labels[~trains]
    errors = np.bincount(labels[~trains], wrong) / np.bincount(labels[~trains])
    return [errors.max(), errors.mean()]


def measure(table_name: str, texts_name: str, seed: int, folder: Path) -> dict[str, list[float]]:
    """Return the errors with each part alone, with both, and with either one beside the other as noise."""
    rng = np.random.default_rng(seed)
    table_pool = pool_of(table_name, folder)
    text_pool = pool_of(texts_name, folder)
    table_rows, text_rows, labels = _paired_rows(table_pool.labels, text_pool.labels, rng)
    table = Table.of(table_pool.features.iloc[table_rows])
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: _errors(*parts, labels, trains) for name, parts in conditions.items()}
