"""`tailmargin fit`."""

import unicodedata
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from tailmargin.auto.search import describe
from tailmargin.checks import Array
from tailmargin.commands.model_file import TableModel
from tailmargin.data.tables import Dialect, read_table
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError
from tailmargin.terminal import interval_cell, print_table, working


def main(options: Namespace) -> None:
    path, out = options.table, options.out
    if out.is_dir() or (out.exists() and path.exists() and out.samefile(path)):
        raise InputError(f"--out {out} is {'a folder' if out.is_dir() else 'the table itself'}. Name a new file.")
    if options.label is None and path.suffix.lower() != ".npz":
        raise InputError("Name the column of class labels with --label COLUMN.")
    label = options.label or "y"
    table = read_table(path, [label], Dialect(options.encoding, options.decimal, options.sheet), label)
    if table.positional and options.ignore:
        raise InputError(f"--ignore needs named columns, and {path} holds a matrix. Save it without those columns.")
    left_out = {table.find(name) for name in (label, *options.ignore)}
    columns = [name for index, name in enumerate(table.columns) if name and index not in left_out]
    if not columns:
        raise InputError(f"{path} has no columns of features besides {label!r}. Check its separator and header.")
    y, X = table.labels(label), table.numbers(columns)
    _check_labels(y, label, path)
    scale = {"auto": "auto", "always": True, "never": False}[options.scale]
    model = TailMarginClassifier(kernel=options.kernel, objective=options.objective, scale=scale)  # type: ignore[arg-type]
    with working("Fitting"):
        model.fit(X, y)
    out.parent.mkdir(parents=True, exist_ok=True)
    TableModel(table.columns[table.find(label)], columns, model.classes_, model._scorer).save(out)
    errors = model.estimated_errors_
    rows = zip(model.classes_, errors.counts, errors.class_error, map(interval_cell, errors.interval))
    print_table(["class", "count", "expected error", "90% interval"], rows)
    standardised = ", standardised" if model.settings_["standardised"] else ""
    print(f"{len(X):,} rows of {len(columns):,} features{standardised}. Chose {describe(model.settings_)}.")
    print(f"Model: {out}")


def _check_labels(labels: Array, name: str, path: Path) -> None:
    classes = np.unique(labels).tolist()
    if len(classes) > max(20, len(labels) / 2):
        raise InputError(
            f"Column {name!r} of {path} has {len(classes):,} different values in {len(labels):,} rows, "
            "so it looks like an id or a measurement. Give --label the column of classes."
        )
    spellings: dict[str, str] = {}
    for label in classes:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
        if (first := spellings.setdefault(plain, label)) != label:
            warnings.warn(f"{first!r} and {label!r} look like one label, but are kept as two classes.", stacklevel=2)
