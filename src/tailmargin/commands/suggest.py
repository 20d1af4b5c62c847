"""`tailmargin suggest`."""

import shlex
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from tailmargin.checks import Array, whole
from tailmargin.commands.options import encoder_choice, fit_options
from tailmargin.commands.sources import Sources, read_pool, read_sources, unlabelled_folder
from tailmargin.commands.training_data import check_dropped_labels, check_encoder_options, check_out
from tailmargin.data.dialect import Dialect
from tailmargin.data.encoded_columns import EncodedColumns
from tailmargin.data.joining import useful_columns
from tailmargin.data.labelled import with_encoded_first
from tailmargin.data.table import Table
from tailmargin.data.tables import read_table
from tailmargin.data.targets import Targets
from tailmargin.data.worksheets import is_filled_in, worksheet_columns
from tailmargin.exceptions import InputError
from tailmargin.files import atomic
from tailmargin.labelling.suggestions import Seen, check_budget, suggest
from tailmargin.model.readers.matrix import check_width
from tailmargin.report.tables import print_csv, write_csv
from tailmargin.terminal import say


def main(options: Namespace) -> None:
    budget = whole("--budget", options.budget)
    settings = fit_options(options)
    if options.out is not None:
        _check_out(options)
    sources = _sources(options)
    features = sources.features(options.ignore)
    encoded = sources.encoded or EncodedColumns.of_image_list(features, has_encoder=bool(options.encoder))
    encoded, features = with_encoded_first(features, encoded, testing=False)
    check_encoder_options(options, encoded, sources.table.title)

    # The blank rows of SOURCE wait for a label, and those of a further file were passed over.
    is_waiting = (sources.labels == "") & (sources.files == 0) & ~sources.suggested
    if options.source is None or options.unlabelled is None:
        if not is_waiting.any():
            raise InputError(f"{sources.table.title} has no rows to choose from. Give them with --unlabelled POOL.")
        pool = sources.table[is_waiting]
    else:
        pool = read_pool(options.unlabelled, sources, encoded)
    check_budget("--budget", budget, len(pool))
    features, pool_features = _with_same_columns(features, pool, encoded)

    seen = _seen(features[~is_waiting], sources.labels[~is_waiting], encoded, options.drop_label)
    pool_inputs = pool_features if encoded is None else encoded.inputs(pool_features)
    suggestions = suggest(seen, pool_inputs, budget, settings, encoder_choice(options))
    found = len(suggestions.positions)
    if not found:
        raise InputError(f"Every row of {pool.title} has been labelled or suggested before. Give it new ones.")
    if found < budget:
        warnings.warn(f"Only {found:,} rows are left that differ from those seen before.", stacklevel=2)
    _write(pool[suggestions.positions], suggestions.likeliest, sources.label, options.out)
    _say_what_next(options, seen, found, sources.label)


def _check_out(options: Namespace) -> None:
    """Refuse an `--out` that would overwrite an input, or labels that a person has typed."""
    check_out(options)
    if options.out.suffix.lower() not in ("", ".csv", ".txt"):
        raise InputError(f"--out {options.out} would be a CSV file. End its name in .csv.")
    try:
        earlier = read_table(options.out, [], Dialect(prose=True), "label", "train")
    except InputError:  # it is new, or no table
        return
    if is_filled_in(earlier):
        raise InputError(f"--out {options.out} has been filled in. Give it after SOURCE, and name a new file.")


def _sources(options: Namespace) -> Sources:
    """Return the rows of SOURCE and of any further files. With no SOURCE, the POOL takes its place."""
    if options.source is not None:
        return read_sources(options, [options.source, *options.more], needs_labels=False)
    if options.unlabelled is None:
        raise InputError("Give the rows to choose from: a SOURCE in which some have no label, or --unlabelled POOL.")
    if options.unlabelled.is_dir():
        return unlabelled_folder(options, options.unlabelled)
    return read_sources(options, [options.unlabelled], needs_labels=False)


def _with_same_columns(features: Table, pool: Table, encoded: EncodedColumns | None) -> tuple[Table, Table]:
    """Return the `features` and the `pool` with the same columns. The pool may lack those that are of no use."""
    names = features.columns
    if pool.matrix is not None and pool.title != features.title:
        check_width(pool.title, pool.matrix.shape[1], len(names))
    if not all(map(pool.has, names)):
        kept = [*(encoded.names if encoded else ()), *(column.name for column in useful_columns(features).used)]
        names = [name for name in names if name in kept or pool.has(name)]
    return features.select(names), pool.select(names, f"Give it the columns of {features.title}.")


def _seen(rows: Table, labels: Array, encoded: EncodedColumns | None, dropped: list[str]) -> Seen | None:
    """Return the `rows` that a person has looked at, or None. Those whose label is `dropped` count as blank."""
    check_dropped_labels(dropped, np.unique(labels[labels != ""]))
    if not len(rows):
        return None
    labelled = np.flatnonzero(~np.isin(labels, ["", *dropped]))
    targets = Targets(*np.unique(labels[labelled].astype(str), return_inverse=True))
    return Seen(rows if encoded is None else encoded.inputs(rows), labelled, targets)


def _write(rows: Table, likeliest: Array, label: str, out: Path | None) -> None:
    """Write the worksheet, with semicolons if the pool has them, since that is what its owner's spreadsheet opens."""
    header, columns = zip(*worksheet_columns(rows, likeliest, label, Path() if out is None else out.parent))
    separator = ";" if rows.separator == ";" else ","
    if out is None:
        print_csv(header, zip(*columns), separator)
        return
    is_ascii = all(str(cell).isascii() for cells in (header, *columns) for cell in cells)
    encoding = "utf-8" if is_ascii else "utf-8-sig"  # Excel reads UTF-8 only if it is marked
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(out) as partial, partial.open("w", encoding=encoding, newline="") as file:
        write_csv(file, header, zip(*columns), separator)


def _say_what_next(options: Namespace, seen: Seen | None, count: int, label: str) -> None:
    targets = None if seen is None else seen.targets
    if targets is None or not len(targets.labels):
        say(f"No row has a label in a column {label!r} yet, so these {count:,} are spread over the pool.")
    else:
        say(f"Chose {count:,} by the {len(targets.labels):,} labels of {len(targets.classes):,} classes so far.")
    if seen is not None and (passed := len(seen.inputs) - len(seen.labelled)):
        say(f"{passed:,} rows that were left blank or dropped are not suggested again.")
    files = [str(path) for path in (options.source, *options.more, options.out or "FILE") if path is not None]
    say(f"Fill in the column {label!r}. Then give `{shlex.join(files)}` to `tailmargin fit` or `tailmargin suggest`.")
