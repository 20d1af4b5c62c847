"""`tailmargin fit`."""

from argparse import Namespace

from tailmargin.auto.search import describe
from tailmargin.commands.model_file import TableModel
from tailmargin.commands.source import classifier, read_examples
from tailmargin.exceptions import InputError
from tailmargin.terminal import interval_cell, print_table, working


def main(options: Namespace) -> None:
    path, out = options.table, options.out
    if out.is_dir() or (out.exists() and path.exists() and out.samefile(path)):
        raise InputError(f"--out {out} is {'a folder' if out.is_dir() else 'the table itself'}. Name a new file.")
    examples, model = read_examples(options), classifier(options)
    with working("Fitting"):
        model.fit(examples.X, examples.y)
    out.parent.mkdir(parents=True, exist_ok=True)
    TableModel(examples.label, examples.columns, model.classes_, model._scorer).save(out)
    errors = model.estimated_errors_
    rows = zip(model.classes_, errors.counts, errors.class_error, map(interval_cell, errors.interval))
    worst = ["worst class", "", errors.worst_class_error, interval_cell(errors.band("worst_class_error"))]
    print_table(["class", "count", "expected error", "90% interval"], [*rows, [""], worst])
    standardised = ", standardised" if model.settings_["standardised"] else ""
    print(
        f"{len(examples.y):,} rows of {len(examples.columns):,} features{standardised}. "
        f"Chose {describe(model.settings_)}."
    )
    print(f"Model: {out}")
