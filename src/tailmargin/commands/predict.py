"""`tailmargin predict`."""

import io
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

from tailmargin.commands.model_file import TableModel
from tailmargin.commands.source import dialect_of
from tailmargin.data.columns import warn_of
from tailmargin.data.table import Table
from tailmargin.data.tables import read_parts
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.report.tables import write_csv

_PART_SCORES = 10**6


def main(options: Namespace) -> None:
    model, notes = TableModel.load(options.model), Counter[str]()
    parts = read_parts(options.table, [column.name for column in model.columns.used], dialect_of(options))
    rows = (row for part in parts for row in _rows(model, part, options, notes))
    first = next(rows)  # most mistakes show before anything is written
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    label = f"predicted {model.label}" if model.label in options.keep else model.label
    header = [*options.keep, label, *(f"p({name})" for name in model.classes if options.probabilities)]
    write_csv(sys.stdout, header, chain([first], rows))
    warn_of(notes)


def _rows(model: TableModel, table: Table, options: Namespace, notes: Counter[str]) -> Iterator[list[Any]]:
    if table.matrix is not None and len(table.columns) != len(model.columns.all):
        raise InputError(
            f"{table.title} has {len(table.columns)} features and the model was fitted on "
            f"{len(model.columns.all)}. Give the same features."
        )
    kept = [table.texts(name) for name in options.keep]
    X = model.columns.encode(table.select([column.name for column in model.columns.used]), notes)
    for part in blocks(len(X), max(1, _PART_SCORES // len(model.classes))):
        scores = model.scorer(X[part])
        chances = model.scorer.probabilities(scores).T.tolist() if options.probabilities else []
        labels = model.classes[scores.argmax(axis=1)].tolist()
        yield from map(
            list, zip(*(texts[part] for texts in kept), labels, *([f"{p:.9g}" for p in each] for each in chances))
        )
