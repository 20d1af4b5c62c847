"""`tailmargin audit`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from tailmargin.auto.fit import Fit, fit_model
from tailmargin.commands.options import fit_options
from tailmargin.commands.training_data import check_csv_out, read_examples
from tailmargin.csv_text import print_csv, write_csv
from tailmargin.examples.labelled import Examples
from tailmargin.labelling.audit import Audit
from tailmargin.output import Output
from tailmargin.spelling import FLAGS
from tailmargin.tables.combined import texts_of
from tailmargin.tables.files.read import is_image_folder
from tailmargin.terminal import say, working


def main(options: Namespace) -> None:
    output = Output("audit", options.force)
    if options.out is not None:
        check_csv_out(options, output)
    settings = replace(fit_options(options), audits=True)
    examples = read_examples(options)
    with working("Auditing") as progress:
        fit = fit_model(examples, settings, progress, FLAGS)
    audit = Audit.of(fit)

    columns = _columns(examples, fit, audit, "file" if is_image_folder(options.source) else "row")
    most_suspect_first = np.argsort(-audit.suspicion, kind="stable")
    rows = zip(*(np.asarray(column, dtype=object)[most_suspect_first] for column in columns.values()))
    if options.out is None:
        print_csv(list(columns), rows)
    else:
        with output.open(options.out, "utf-8") as file:
            write_csv(file, list(columns), rows)
    copies = np.count_nonzero(audit.originals != np.arange(len(audit.originals)))
    say(
        f"{audit.flagged.sum():,} of {len(audit.flagged):,} labels are flagged as probably wrong, and come first. "
        f"{copies:,} examples are copies or near copies of another."
    )


def _columns(examples: Examples, fit: Fit, audit: Audit, place: str) -> dict[str, object]:
    """Return the CSV's columns by name, each in the order of the examples. `place` names the first."""
    names = examples.classes
    places = examples.origin.places
    is_copy = audit.originals != np.arange(len(places))
    columns: dict[str, object] = {
        place: places,
        "label": names[examples.labels],
        "suggested": names[audit.suggested],
        "suspicion": [f"{chance:.3g}" for chance in audit.suspicion],
        "flagged": audit.flagged,
        "copy_of": np.where(is_copy, places[audit.originals].astype(object), ""),
        "leak": ["text" if fit.leaks.hold_labels else ", ".join(fit.leaks.columns)] * len(places),
    }
    if (texts := texts_of(examples.inputs)) is not None:
        columns["text"] = texts
    return columns
