"""`tailmargin suggest`."""

import shlex
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array, whole
from tailmargin.commands.options import fit_options, roles_of, training_dialect
from tailmargin.commands.training_data import check_csv_out, check_dropped_labels, check_encoder_options
from tailmargin.csv_text import print_csv, write_csv
from tailmargin.datasets.sources import read_pool, read_sources, read_unlabelled_folder
from tailmargin.examples.labelled import Examples
from tailmargin.examples.origin import Origin
from tailmargin.exceptions import InputError
from tailmargin.labelling.suggestions import check_budget, suggest
from tailmargin.model.readers.matrix import check_width
from tailmargin.output import Output
from tailmargin.tables.files.read import is_image_folder
from tailmargin.tables.joining import joined_tables, with_same_columns
from tailmargin.tables.labels import numbered_labels, read_labels
from tailmargin.tables.roles import Roles
from tailmargin.tables.table import Table
from tailmargin.tables.worksheets import worksheet_columns
from tailmargin.terminal import say


def main(options: Namespace) -> None:
    budget = whole("--budget", options.budget)
    settings = fit_options(options)
    output = Output("suggest", options.force)
    if options.out is not None:
        check_csv_out(options, output)
    tables, roles = _sources(options)
    roles = roles.with_listed_images(tables[0], has_encoder=bool(options.encoder))
    table = joined_tables(tables, roles)
    encoded, features = roles.features(table)
    check_encoder_options(options, encoded, table.title)

    # The blank rows of SOURCE wait for a label, and those of a further file were passed over.
    labels = read_labels(table, roles.label)
    is_waiting = labels == ""
    is_waiting[0 if tables[0].suggested else len(tables[0]) :] = False
    if options.source is None or options.unlabelled is None:
        if not is_waiting.any():
            raise InputError(f"{table.title} has no rows to choose from. Name those first, or with --unlabelled.")
        pool = table[is_waiting]
    else:
        pool = read_pool(options.unlabelled, table, roles)
    check_budget("--budget", budget, len(pool))
    if pool.matrix is not None and pool.title != features.title:
        check_width(pool.title, pool.matrix.shape[1], len(features.columns))
    features, pool_features = with_same_columns(features, pool, encoded.names if encoded else ())

    def inputs_of(rows: Table) -> Any:
        return rows if encoded is None else encoded.inputs(rows)

    seen = None if is_waiting.all() else inputs_of(features[~is_waiting])
    labelled = _labelled(table[~is_waiting], roles.label, options.drop_label)
    roles.check_minus_one(table, labelled.classes)
    suggestions = suggest(seen, labelled, inputs_of(pool_features), budget, settings)
    found = len(suggestions.positions)
    if not found:
        raise InputError(f"Every row of {pool.title} has been labelled or suggested before. Give it new ones.")
    if found < budget:
        warnings.warn(f"Only {found:,} rows are left that differ from those seen before.", stacklevel=2)
    _write(pool[suggestions.positions], suggestions.likeliest, roles.label, options.out, output)
    _say_what_next(options, int((~is_waiting).sum()), len(labelled), found, roles.label)


def _sources(options: Namespace) -> tuple[list[Table], Roles]:
    """Return the tables of SOURCE and of any further files. With no SOURCE, the POOL takes its place."""
    roles = roles_of(options)
    dialect = training_dialect(options)
    if options.source is not None:
        return read_sources([options.source, *options.more], roles, dialect, needs_labels=False)
    if options.unlabelled is None:
        raise InputError("Give the rows to choose from: a SOURCE in which some have no label, or --unlabelled POOL.")
    if is_image_folder(options.unlabelled):
        return read_unlabelled_folder(options.unlabelled, roles, dialect)
    return read_sources([options.unlabelled], roles, dialect, needs_labels=False)


def _labelled(seen: Table, label: str, dropped: list[str]) -> Examples:
    """Return the rows that were `seen` and have a label that is not `dropped`, as yet without inputs."""
    written = read_labels(seen, label)
    rows = np.flatnonzero(written != "")
    classes, labels = numbered_labels(written[rows], seen[rows], label)
    check_dropped_labels(dropped, classes)
    return Examples.of(rows, labels, classes, Origin.at(rows)).with_classes(np.flatnonzero(~np.isin(classes, dropped)))


def _write(rows: Table, likeliest: Array, label: str, out: Path | None, output: Output) -> None:
    """Write the worksheet, with semicolons if the pool has them, since that is what its owner's spreadsheet opens."""
    header, columns = zip(*worksheet_columns(rows, likeliest, label, Path() if out is None else out.parent))
    separator = ";" if rows.separator == ";" else ","
    if out is None:
        print_csv(header, zip(*columns), separator)
        return
    is_ascii = all(str(cell).isascii() for cells in (header, *columns) for cell in cells)
    encoding = "utf-8" if is_ascii else "utf-8-sig"  # Excel reads UTF-8 only if it is marked
    with output.open(out, encoding) as file:
        write_csv(file, header, zip(*columns), separator)


def _say_what_next(options: Namespace, seen: int, labelled: int, count: int, label: str) -> None:
    if not labelled:
        say(f"No row has a label in a column {label!r} yet, so the {count:,} rows are spread over the pool.")
    else:
        say(f"Rows chosen: {count:,}. Labels so far: {labelled:,}.")
    if passed := seen - labelled:
        say(f"Left blank or dropped, and not suggested again: {passed:,}.")
    words = [str(path) for path in (options.source, *options.more, options.out or "FILE") if path is not None]
    if options.unlabelled is not None:
        words += ["--unlabelled", str(options.unlabelled)]
    say(f"Fill in the column {label!r}. Then give `{shlex.join(words)}` to `tailmargin fit` or `tailmargin suggest`.")
