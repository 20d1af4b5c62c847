"""`tailmargin suggest`."""

import shlex
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from tailmargin.checks import Array, whole
from tailmargin.commands.options import encoder_choice, fit_options
from tailmargin.commands.sources import Sources, read_pool, read_sources, unlabelled_folder
from tailmargin.commands.training_data import check_csv_out, check_dropped_labels, check_encoder_options
from tailmargin.csv_text import print_csv, write_csv
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.joining import with_same_columns
from tailmargin.data.labelled import with_encoded_first
from tailmargin.data.table import Table
from tailmargin.data.targets import Targets
from tailmargin.data.worksheets import worksheet_columns
from tailmargin.exceptions import InputError
from tailmargin.labelling.suggestions import Seen, check_budget, suggest
from tailmargin.model.readers.matrix import check_width
from tailmargin.output import Output
from tailmargin.terminal import say


def main(options: Namespace) -> None:
    budget = whole("--budget", options.budget)
    settings = fit_options(options)
    output = Output("suggest", options.force)
    if options.out is not None:
        check_csv_out(options, output)
    sources = _sources(options)
    features = sources.features(options.ignore)
    encoded = sources.encoded or EncodedColumns.of_image_list(features, has_encoder=bool(options.encoder))
    encoded, features = with_encoded_first(features, encoded, testing=False)
    check_encoder_options(options, encoded, sources.table.title)

    # The blank rows of SOURCE wait for a label, and those of a further file were passed over.
    is_waiting = (sources.labels == "") & (sources.files == 0) & ~sources.suggested
    if options.source is None or options.unlabelled is None:
        if not is_waiting.any():
            raise InputError(
                f"{sources.table.title} has no rows to choose from. Name those first, or with --unlabelled."
            )
        pool = sources.table[is_waiting]
    else:
        pool = read_pool(options.unlabelled, sources, encoded)
    check_budget("--budget", budget, len(pool))
    if pool.matrix is not None and pool.title != features.title:
        check_width(pool.title, pool.matrix.shape[1], len(features.columns))
    features, pool_features = with_same_columns(features, pool, encoded.names if encoded else ())

    seen = _seen(features[~is_waiting], sources.labels[~is_waiting], encoded, options.drop_label)
    pool_inputs = pool_features if encoded is None else encoded.inputs(pool_features)
    suggestions = suggest(seen, pool_inputs, budget, settings, encoder_choice(options))
    found = len(suggestions.positions)
    if not found:
        raise InputError(f"Every row of {pool.title} has been labelled or suggested before. Give it new ones.")
    if found < budget:
        warnings.warn(f"Only {found:,} rows are left that differ from those seen before.", stacklevel=2)
    _write(pool[suggestions.positions], suggestions.likeliest, sources.label, options.out, output)
    _say_what_next(options, seen, found, sources.label)


def _sources(options: Namespace) -> Sources:
    """Return the rows of SOURCE and of any further files. With no SOURCE, the POOL takes its place."""
    if options.source is not None:
        return read_sources(options, [options.source, *options.more], needs_labels=False)
    if options.unlabelled is None:
        raise InputError("Give the rows to choose from: a SOURCE in which some have no label, or --unlabelled POOL.")
    if options.unlabelled.is_dir():
        return unlabelled_folder(options, options.unlabelled)
    return read_sources(options, [options.unlabelled], needs_labels=False)


def _seen(rows: Table, labels: Array, encoded: EncodedColumns | None, dropped: list[str]) -> Seen | None:
    """Return the `rows` that a person has looked at, or None. Those whose label is `dropped` count as blank."""
    check_dropped_labels(dropped, np.unique(labels[labels != ""]))
    if not len(rows):
        return None
    labelled = np.flatnonzero(~np.isin(labels, ["", *dropped]))
    targets = Targets(*np.unique(labels[labelled].astype(str), return_inverse=True))
    return Seen(rows if encoded is None else encoded.inputs(rows), labelled, targets)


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


def _say_what_next(options: Namespace, seen: Seen | None, count: int, label: str) -> None:
    if seen is None or not len(seen.labelled):
        say(f"No row has a label in a column {label!r} yet, so the {count:,} rows are spread over the pool.")
    else:
        say(f"Rows chosen: {count:,}. Labels so far: {len(seen.labelled):,}.")
    if seen is not None and (passed := len(seen.inputs) - len(seen.labelled)):
        say(f"Left blank or dropped, and not suggested again: {passed:,}.")
    words = [str(path) for path in (options.source, *options.more, options.out or "FILE") if path is not None]
    if options.unlabelled is not None:
        words += ["--unlabelled", str(options.unlabelled)]
    say(f"Fill in the column {label!r}. Then give `{shlex.join(words)}` to `tailmargin fit` or `tailmargin suggest`.")
