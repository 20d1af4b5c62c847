"""`tailmargin fit`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tailmargin.auto.features import describe_shares
from tailmargin.auto.fit import Fit, fit_model
from tailmargin.commands.options import fit_options
from tailmargin.commands.picture import Picture
from tailmargin.commands.requirement import as_asked, asked_priors, asked_requirement
from tailmargin.commands.trained_model import class_names
from tailmargin.commands.training_data import check_out, read_examples
from tailmargin.csv_text import write_csv
from tailmargin.decisions.bounds import check_sizes
from tailmargin.decisions.requirement import Requirement
from tailmargin.exceptions import InputError
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.model.loading import is_model_file
from tailmargin.model.model import Model
from tailmargin.model.readers.combined import CombinedReader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.new_data.priors import shares_of
from tailmargin.new_data.sets import SetRule
from tailmargin.output import Output, holds_content
from tailmargin.report.operating_points import operating_points_plot
from tailmargin.report.summary import describe_settings
from tailmargin.spelling import FLAGS, listed, quoted
from tailmargin.tables.columns import Columns
from tailmargin.tables.kinds import BOOLEAN, CATEGORY, DATE, DURATION, EMBEDDING, NUMBER
from tailmargin.terminal import interval_cell, print_table, show, working

_MOST_CLASSES = 30
_MOST_NAMES = 8
_COVERAGES = (0.9, 0.99)


def main(options: Namespace) -> None:
    out = options.out
    overflow = out.with_name(f"{out.name}.classes.csv")
    output = Output("fit", options.force)
    check_out(options)
    _check_model_out(out, options.force)
    is_file = out.is_file() or not out.exists()
    picture = Picture(options, out.with_name(f"{out.name}.png") if is_file else None)
    settings = replace(fit_options(options), keep_examples=options.keep_examples)
    examples = read_examples(options, options.unlabelled)
    shares_of(asked_priors(options), examples.classes, examples.counts, "--priors")  # to refuse bad ones before the fit
    check_sizes(asked_requirement(options, examples.classes, Requirement()), examples.counts, examples.classes, FLAGS)
    if len(examples.classes) > _MOST_CLASSES:
        output.check(overflow)
    with working("Fitting") as progress:
        fit = fit_model(examples, settings, progress, FLAGS)
    fit = replace(fit, model=as_asked(fit.model, options))
    _check_model_out(out, options.force)
    fit.model.save(out, keep_examples=options.keep_examples)

    if columns := fit.model.reader.table_columns:
        _print_columns(columns)
    _print_errors(fit, overflow, output)
    _print_requirement(fit.model)
    if fit.model.has_baseline:
        _print_set_sizes(fit.model.baseline.set_rule)
    _print_choices(fit)
    if fit.pool is not None:
        show(fit.pool)
    picture.draw(partial(operating_points_plot, fit.model, class_names(fit.model)))
    show(f"Model: {out}")


def _check_model_out(out: Path, force: bool) -> None:
    """Refuse to replace anything but a model, which a new one is meant to replace."""
    if holds_content(out) and not is_model_file(out) and not force:
        raise InputError(f"--out {out} exists, and is not a lone model. Name a new file, or add --force to replace it.")


def _print_columns(columns: Columns) -> None:
    """Print how the table's columns were read."""
    names_by_title = {
        "Numbers": columns.names(NUMBER),
        "Booleans": columns.names(BOOLEAN),
        "Categories": columns.names(CATEGORY),
        "Dates": columns.names(DATE),
        "Durations": columns.names(DURATION),
        "Embeddings": columns.names(EMBEDDING),
        "With gaps": [column.name for column in columns.used if column.flagged or "" in column.categories],
    }
    for title, names in names_by_title.items():
        if names:
            show(f"{title}: {listed(names, _MOST_NAMES)}")


def _print_errors(fit: Fit, overflow: Path, output: Output) -> None:
    """Print each class's expected error. With many classes, print the worst and write them all to `overflow`."""
    errors = fit.model.estimated_errors_
    assert isinstance(errors, EstimatedErrors)
    header = ["class", "count", "expected error", "90% interval"]
    columns = fit.model.classes_, errors.counts, errors.class_error, map(interval_cell, errors.interval)
    rows = [list(row) for row in zip(*columns)]
    summaries = [["worst class", "", errors.worst_class_error, interval_cell(errors.band("worst_class_error"))]]
    if len(rows) > _MOST_CLASSES:
        rows = [rows[index] for index in np.argsort(-errors.class_error)]
        with output.open(overflow, "utf-8") as file:
            write_csv(file, header, rows)
        show(f"The {_MOST_CLASSES} worst of {len(rows):,} classes; {overflow} has them all.")
        for name, error in errors.shot_errors().items():
            summaries.append([name.replace("_shot_error", "-shot classes"), "", error, ""])
    print_table(header, [*rows[:_MOST_CLASSES], [""], *summaries])


def _print_requirement(model: Model) -> None:
    requirement = model.policy.requirement
    if requirement.bounds:
        bounds = [f"{bound:g} for {quoted(model.classes_[[k]])}" for k, bound in requirement.bounds.items()]
        show(f"With {100 * requirement.confidence:g}% confidence, the error is at most {listed(bounds)}.")
    if requirement.costs is not None and model.estimated_errors_ is not None:
        cost = model.real_shares() @ (requirement.costs * model.estimated_errors_.class_error)
        shares = "of training" if model.priors_ is None else "of --priors"
        show(f"The expected cost of an example is {cost:.3g}, at the class shares {shares}.")


def _print_set_sizes(rule: SetRule) -> None:
    """Print how long the sets of `predict --coverage` were on the held-out examples."""
    coverages = [coverage for coverage in _COVERAGES if rule.can_vouch_for(coverage)]
    sizes = [f"{rule.mean_size(coverage):.1f} classes at --coverage {coverage:g}" for coverage in coverages]
    if sizes:
        show(f"The sets of held-out examples average {', and '.join(sizes)}.")


def _print_choices(fit: Fit) -> None:
    """Print what was trained on, and what tuning chose."""
    model = fit.model
    rows = int(fit.errors.counts.sum())
    copies = rows - len(fit.held_out.rows)
    if copies:
        show(f"{copies:,} rows repeat an earlier one, and count once.")
    if unused := model.settings_.get("unused"):
        show(f"Not used, since nothing shows that they help: {listed(unused, _MOST_NAMES)}.")
    if shares := model.settings_.get("shares"):
        show(describe_shares(shares))
    if model.settings_.get("class_names"):
        show("The classes' names count as examples too.")
    if isinstance(model.reader, EncoderReader):
        features = f"{model.scorer.feature_count:,} features from {model.reader.saved.spec.model}"
        if isinstance(model.reader, CombinedReader) and model.reader.others is not None:
            features += " and the other columns"
    else:
        used = [] if model.reader.table_columns is None else model.reader.table_columns.used
        features = f"{sum(len(each.medians) if each.kind == EMBEDDING else 1 for each in used):,} features"
    if model.settings_["standardised"]:
        features += ", standardised"
    show(f"{rows:,} rows of {features}. Chose {describe_settings(model.settings_)}.")
