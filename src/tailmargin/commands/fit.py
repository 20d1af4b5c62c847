"""`tailmargin fit`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from tailmargin.auto.search import describe
from tailmargin.commands.model_file import TableModel
from tailmargin.commands.source import classifier, read_examples
from tailmargin.data.columns import BOOLEAN, CATEGORY, DATE, NUMBER, Columns
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError
from tailmargin.report.tables import write_csv
from tailmargin.terminal import interval_cell, print_table, working

_MOST_CLASSES, _MOST_NAMES = 30, 8


def main(options: Namespace) -> None:
    path, out = options.source, options.out
    if out.is_dir() or (out.exists() and path.exists() and out.samefile(path)):
        raise InputError(f"--out {out} is {'a folder' if out.is_dir() else 'the table itself'}. Name a new file.")
    model, examples = classifier(options), read_examples(options)
    with working("Fitting") as progress:
        tuning = model._fit(examples.X, examples.y, examples.groups, progress)
    assert model._columns is not None
    out.parent.mkdir(parents=True, exist_ok=True)
    TableModel(examples.label, model._columns, model.classes_, model._scorer, examples.embedding).save(out)
    if examples.embedding is None:
        _print_columns(model._columns)
    _print_errors(model, out.with_name(f"{out.name}.classes.csv"))
    if copies := len(examples.y) - len(tuning.labels):
        print(f"{copies:,} rows repeat an earlier one, and count once.")
    standardised = ", standardised" if model.settings_["standardised"] else ""
    encoder = f" from {examples.embedding.model}" if examples.embedding else ""
    print(
        f"{len(examples.y):,} rows of {len(model._columns.used):,} features{encoder}{standardised}. "
        f"Chose {describe(model.settings_)}."
    )
    print(f"Model: {out}")


def _print_columns(columns: Columns) -> None:
    kinds = {"Numbers": NUMBER, "Booleans": BOOLEAN, "Categories": CATEGORY, "Dates": DATE}
    lines = {title: columns.names(kind) for title, kind in kinds.items()}
    lines["With gaps"] = [column.name for column in columns.used if column.flagged or "" in column.categories]
    for title, names in lines.items():
        if names:
            more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
            print(f"{title}: {', '.join(names[:_MOST_NAMES])}{more}")


def _print_errors(model: TailMarginClassifier, rest: Path) -> None:
    errors, header = model.estimated_errors_, ["class", "count", "expected error", "90% interval"]
    rows = [
        list(row) for row in zip(model.classes_, errors.counts, errors.class_error, map(interval_cell, errors.interval))
    ]
    totals = [["worst class", "", errors.worst_class_error, interval_cell(errors.band("worst_class_error"))]]
    if len(rows) > _MOST_CLASSES:
        rows = [rows[index] for index in np.argsort(-errors.class_error)]
        with rest.open("w", encoding="utf-8", newline="") as file:
            write_csv(file, header, rows)
        print(f"The {_MOST_CLASSES} worst of {len(rows):,} classes; {rest} has them all.")
        totals += [
            [name.replace("_shot_error", "-shot classes"), "", error, ""]
            for name, error in errors.shot_errors().items()
        ]
    print_table(header, [*rows[:_MOST_CLASSES], [""], *totals])
