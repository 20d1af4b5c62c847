"""`tailmargin evaluate`: a model's measured errors on labelled data, or a run's on its own test set."""

import json
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tailmargin.commands.new_data import Part, SkippedImages, image_part, reads_image_files, scored, table_parts
from tailmargin.commands.picture import Picture
from tailmargin.commands.trained_model import opened_model
from tailmargin.datasets.folder import labelled_images
from tailmargin.exceptions import InputError
from tailmargin.files import strict
from tailmargin.model.loading import is_other_model
from tailmargin.model.model import Model
from tailmargin.report.evaluation import Evaluation
from tailmargin.report.operating_points import operating_points_plot
from tailmargin.report.summary import print_results
from tailmargin.report.tally import Tally
from tailmargin.tables.labels import ClassIndex
from tailmargin.tables.table import text_of
from tailmargin.terminal import show

_OF_SOURCE = (
    *("label", "priors", "max_error", "confidence", "cost", "plot"),
    *("encoding", "separator", "decimal", "dates", "sheet"),
)


def main(options: Namespace) -> None:
    if options.source is None:
        _evaluate_run(options)
        return
    default = Path("outputs/evaluation") / f"{options.model.resolve().name}.png"
    picture = Picture(options, None if options.json else default)
    model = opened_model(options)
    evaluation, skipped = _measure(model, options)
    if options.json:
        show(json.dumps(strict(evaluation.to_dict()), indent=1))
    else:
        evaluation.print()
    picture.draw(partial(operating_points_plot, model, evaluation.class_names, evaluation))
    if skipped is not None:
        raise skipped


def _evaluate_run(options: Namespace) -> None:
    """Score a run's saved model again, on the test set that its config names."""
    for name in _OF_SOURCE:
        if getattr(options, name) not in (None, []):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} needs a SOURCE. Give labelled data after the model, or leave out {flag}.")
    if is_other_model(options.model):
        opened_model(options)  # which says what else the file may be
        raise InputError(f"{options.model} has no test set of its own. Give labelled data after it, as SOURCE.")
    from tailmargin.launch.python import evaluate  # it brings Hydra

    results = evaluate(options.model, options.encoder, options.trust)
    if options.json:
        show(json.dumps(dict(results), indent=1))
    else:
        print_results(results)


def _measure(model: Model, options: Namespace) -> tuple[Evaluation, SkippedImages | None]:
    """Return the model's evaluation on SOURCE, and the error to end with if images were skipped."""
    names = [text_of(name) for name in model.classes_]
    classes = ClassIndex(names)
    tally = Tally(model)
    unknown = Counter[str]()
    unlabelled = 0
    skipped = None
    try:
        for (labels,), rows in scored(model, _labelled_parts(model, options)):
            indices = classes.of(labels)
            has_label = indices >= 0
            has_label[indices < 0] = [not classes.is_no_label(text) for text in labels[indices < 0]]
            tally.add(indices[has_label], rows.take(np.flatnonzero(has_label)))
            unknown.update(labels[has_label & (indices < 0)].tolist())
            unlabelled += int(np.count_nonzero(~has_label))
    except SkippedImages as error:
        if not tally.of_all[:-1].any():
            raise
        skipped = error

    if not tally.of_all[:-1].any():
        found = f"has labels such as {next(iter(unknown))!r}" if unknown else "has no labels"
        raise InputError(
            f"{options.source} {found}, and the model's classes are {_some(names)}. Give it examples of those."
        )
    if unlabelled:
        warnings.warn(f"Skipped {unlabelled:,} rows that have no label.", stacklevel=2)
    counts, overlap = tally.of_new_rows()
    evaluation = Evaluation(
        class_names=names,
        tally=counts[:-1],
        of_strangers=counts[-1],
        rankings=tally.rankings,
        requirement=model.policy.requirement,
        expected=model.estimated_errors_,
        unknown=dict(unknown),
        unlabelled=unlabelled,
        overlap=overlap,
        knows_training_rows=model.training_rows is not None,
    )
    return evaluation, skipped


def _labelled_parts(model: Model, options: Namespace) -> Iterator[Part] | list[Part]:
    """Return SOURCE in parts, each of which carries its labels."""
    source = options.source
    if not reads_image_files(model, source):
        # A model that was given its labels with no name finds those of an .npz file under the usual one.
        is_unnamed = model.label == "label" and source.suffix.lower() == ".npz"
        label = options.label or ("y" if is_unnamed else model.label)
        return table_parts(model, options, [label], label)
    if options.label:
        raise InputError("--label names a column, and this model reads images. Leave it out.")
    if source.is_file():
        raise InputError(f"{options.model} reads images, and {source} is a file. Give a folder for each class.")
    return [image_part(*labelled_images(source))]


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
