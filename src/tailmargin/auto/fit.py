"""The one function that builds a tuned model, for the estimator, `tailmargin fit`, `advise` and `train.py`."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.examples import Examples
from tailmargin.auto.options import FitOptions
from tailmargin.auto.trees import Blend, blend_with_trees
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.data.dataset import in_order
from tailmargin.data.interpolation import interpolated_classes
from tailmargin.data.notes import Notes
from tailmargin.data.scaling import Scaling, candidate_scalings, mixed_units
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.hopeless import warn_of_hopeless
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.spelling import ARGUMENTS, Spelling


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted `model`, with what only its training can tell. All but the `tuner` follow the model's class order.

    Attributes
    ----------
    adjustment : the margins, temperatures and offsets that it was trained with.
    errors : the errors to expect, which the model holds too.
    held_out : its held-out scores, whose `rows` are positions among the examples.
    tuner : what trained the kernel. It can train again on the same examples.
    tuner_classes : (c,) the tuner's index of each of the model's classes.
    """

    model: Model
    adjustment: Adjustment
    errors: EstimatedErrors
    held_out: HeldOutScores
    tuner: Tuner
    tuner_classes: Array


def fit_model(
    examples: Examples, options: FitOptions, progress: Progress = no_progress, spelling: Spelling = ARGUMENTS
) -> Fit:
    """Return the model that `options` ask for, trained on `examples`. Warnings name options in the user's `spelling`.

    The steps are to read the inputs as features, scale them, tune a kernel classifier, and add trees on a table.
    Last, `Model.with_held_out` records the held-out scores and calibrates the probabilities on them.
    """
    targets = examples.targets
    targets.check()
    tuner_classes = (
        np.arange(len(targets.classes)) if examples.keep_class_order else _canonical_indices(targets.classes)
    )
    labels = tuner_classes[targets.labels]

    reader, features, indicators = _read(examples, labels, options)
    tuner, scaling = _choose_scaling(features, indicators, labels, targets.groups, options, progress)
    if options.scale == "auto" and not options.searches and options.kernel != "precomputed":
        _warn_of_mixed_units(tuner.points)
    blend = blend_with_trees(tuner, progress)
    assessment = blend.assessment

    # Back in the caller's order of classes, and with the copies counted that the tuner dropped.
    scorer = _scorer(tuner, scaling, blend).reordered(tuner_classes)
    errors = replace(assessment.errors, counts=np.bincount(labels)).reordered(tuner_classes)
    held_out = replace(assessment.held_out, rows=tuner.rows[assessment.held_out.rows]).reordered(tuner_classes)
    trained = tuner.best.adjustment
    adjustment = Adjustment(trained.margins[tuner_classes], trained.temperatures[tuner_classes], scorer.offsets)
    settings = {**tuner.settings, "trees": blend.share, "standardised": scaling.standardises}
    model = Model(reader, scorer, targets.classes, examples.label, estimated_errors_=errors, settings_=settings)

    names = targets.classes[np.argsort(tuner_classes)]
    warn_of_hopeless(names[assessment.hopeless], spelling.setting("objective", "minimax"))
    if options.kernel != "precomputed":
        _warn_of_interpolation(names[interpolated_classes(tuner.points, tuner.labels)])
    return Fit(model.with_held_out(held_out, examples.origin), adjustment, errors, held_out, tuner, tuner_classes)


def _canonical_indices(classes: Array) -> Array:
    """Return each class's index (c,) in an order that depends on the labels alone.

    Random draws follow the classes' order, and the labels 2 and 10 sort differently as numbers and as text. Training in
    one order gives one model, however the labels were read.
    """
    if classes.dtype.kind not in "OU":
        return np.argsort(np.argsort(classes))
    names = list(map(str, classes))
    index_of = {name: index for index, name in enumerate(in_order(names))}
    return np.array([index_of[name] for name in names])


def _read(examples: Examples, labels: Array, options: FitOptions) -> tuple[Reader, Any, Array]:
    """Return the reader, the features (N, d), and a mask (d,) of those that are 0 or 1 by construction."""
    if examples.reader is not None:
        return examples.reader, examples.inputs, np.zeros(examples.inputs.shape[1], dtype=bool)
    from tailmargin.data.columns import Columns  # they bring pandas, which is slow to import
    from tailmargin.model.readers.table import TableReader

    table = examples.inputs
    columns = Columns.of(table, labels, keep_row_numbers=not options.searches)
    return TableReader(columns, table.dialect.file_choices), columns.encode(table, Notes()), columns.indicators


def _choose_scaling(
    features: Any, indicators: Array, labels: Array, groups: Array | None, options: FitOptions, progress: Progress
) -> tuple[Tuner, Scaling]:
    """Return the scaling of the features, and a tuner on the scaled features.

    Where it is in doubt whether to standardise, held-out scores at the starting hyperparameters decide.
    """
    if options.scale is None or options.kernel == "precomputed":
        return Tuner(features, labels, options, groups, progress=progress), Scaling.none(features.shape[1])

    def tuner_for(scaling: Scaling) -> Tuner:
        # Categories, gaps and mixed units are the marks of a table, as against pixels or an embedding.
        tabular = options.allows_trees and (bool(indicators.any()) or scaling.standardises)
        return Tuner(scaling.apply(features), labels, options, groups, tabular, progress)

    usual, *alternatives = candidate_scalings(features, options.scale, indicators)
    usual_tuner = tuner_for(usual)
    if not alternatives or not options.searches:
        return usual_tuner, usual
    standardised = alternatives[0]
    standardised_tuner = tuner_for(standardised)
    if standardised_tuner.assess_start().clearly_beats(usual_tuner.assess_start()):
        return standardised_tuner, standardised
    return usual_tuner, usual


def _scorer(tuner: Tuner, scaling: Scaling, blend: Blend) -> Scorer:
    """Return the scorer of the tuner's best trial with the blend's trees and offsets, in the tuner's class order."""
    kernel, weights = tuner.expansion()
    return Scorer(scaling, kernel, weights, tuner.best.fit.bias, blend.assessment.offsets, blend.forest)


def _warn_of_mixed_units(points: Any) -> None:
    if cause := mixed_units(points):
        warnings.warn(f"{cause} Set scale=True, unless that is intended.", stacklevel=3)


def _warn_of_interpolation(names: Array) -> None:
    if len(names):
        warnings.warn(
            f"Many rows of {', '.join(map(repr, names.tolist()[:10]))} lie on lines between others, as SMOTE makes "
            "them. Their estimated errors are then far too low. Fit on the original rows.",
            stacklevel=3,
        )
