"""The one function that builds a tuned model, for the estimator, `tailmargin fit`, `advise` and `train.py`."""

import warnings
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.chosen import LeftOver, warn_of_no_other_rows
from tailmargin.auto.class_names import NamedKernel, encoded_names, with_names
from tailmargin.auto.encoding import Encoded
from tailmargin.auto.features import read_features
from tailmargin.auto.fit_features import FitFeatures
from tailmargin.auto.grouping import grouping_of
from tailmargin.auto.options import FitOptions
from tailmargin.auto.pool import Pool, blend_with_pool
from tailmargin.auto.scaling import Scaled, choose_scaling
from tailmargin.auto.trees import Blend, blend_with_trees
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples, in_canonical_order
from tailmargin.flaws.grouping import Grouping
from tailmargin.flaws.leaks import Leaks
from tailmargin.flaws.repeats import distinct_rows
from tailmargin.flaws.strays import find_strays
from tailmargin.geometry.scaling import Scaling, mixed_units
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.hopeless import warn_of_hopeless
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.wrong_labels import LabelNoise
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.model import Model
from tailmargin.model.scorer import Scorer
from tailmargin.spelling import ARGUMENTS, Spelling
from tailmargin.tables.combined import texts_of
from tailmargin.threads import one_thread
from tailmargin.unlabelled.verdict import PoolVerdict

_WIDE_COLUMNS = 256  # from which a search makes the same choices on a small sample, as on pixels and embeddings


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted `model`, with what only its training can tell. All but the `tuner` follow the model's class order.

    Attributes
    ----------
    adjustment : the margins, temperatures and offsets that it was trained with.
    held_out : its held-out scores, whose `rows` are positions among the examples.
    tuner : what trained the kernel. It can train again on the same examples.
    tuner_classes : (c,) the tuner's index of each of the model's classes.
    noise : which of the `held_out` examples look wrongly labelled.
    grouping, leaks : what was found in the examples.
    pool : what was decided about the unlabelled rows, if there were any.
    """

    model: Model
    adjustment: Adjustment
    held_out: HeldOutScores
    tuner: Tuner
    tuner_classes: Array
    noise: LabelNoise
    grouping: Grouping
    leaks: Leaks
    pool: PoolVerdict | None = None

    @property
    def errors(self) -> EstimatedErrors:
        """The errors to expect."""
        assert isinstance(self.model.errors, EstimatedErrors)
        return self.model.errors


@one_thread()
def fit_model(
    given: Examples,
    options: FitOptions,
    progress: Progress = no_progress,
    spelling: Spelling = ARGUMENTS,
    encoded: Encoded | None = None,
) -> Fit:
    """Return the model that `options` ask for, trained on the `given` examples.

    Warnings name options in the user's `spelling`. A caller that has `encoded` the examples already passes that on.
    """
    given.check()
    # Training numbers the classes by their names, so that the way in which the labels were read changes nothing.
    examples, tuner_classes = given, np.arange(len(given.classes))
    if not options.keep_class_order:
        examples, tuner_classes = in_canonical_order(given)

    # Inputs to features.
    features = read_features(examples, options, progress, encoded)
    features.leaks.warn(spelling)
    pool = None if examples.pool is None else Pool.read(examples.pool, features.reader, features.values.shape[1])

    # The kernel and its hyperparameters.
    tuner, scaling, grouping = _prepared_tuner(examples, features, options, progress, spelling)
    tuned = NamedKernel(tuner, tuner.tune().assessment)

    # What held-out scores allow beside it: the classes' names, trees on a table, and a student of the pool. The names
    # bring a tuner of their own, while `tuner` keeps to the user's rows.
    if texts_of(examples.inputs) is not None and options.searches and not options.audits:
        tuned = with_names(tuned, encoded_names(tuner, examples.classes, features.reader, scaling))
    blend = blend_with_trees(tuner, tuned.assessment, progress)
    scorer = _scorer(tuned.tuner, scaling, blend)
    assessment = blend.assessment
    left_over = LeftOver.of(examples, features.reader, features.values, pool, options.seed)
    if left_over is not None and (examples.suggested or left_over.is_easier_than(assessment, scorer)):
        scorer, assessment = left_over.reweighted(scorer, assessment)
    else:
        left_over = None
    if pool is None:
        verdict = flattery = None
        held_out = tuner.with_examples(assessment.for_record)
    else:
        assessment = replace(assessment, held_out=tuner.with_examples(assessment.held_out))
        with_pool = blend_with_pool(scorer, assessment, pool, options.seed, progress, tuned.names)
        scorer, assessment, verdict, flattery = with_pool
        held_out = assessment.for_record
    _warn_of_estimates(examples, tuner, assessment, spelling)

    # The model, in the caller's order of classes, and with the copies counted that the tuner dropped.
    held_out = _with_watched(held_out, features, scaling).reordered(tuner_classes)
    errors = replace(assessment.errors, counts=grouping.real_counts(examples.labels))
    errors = errors.given(grouping, tuner.errors_if_independent)
    model = Model(
        reader=features.reader,
        scorer=scorer.reordered(tuner_classes),
        classes_=given.classes,
        label=given.header.label,
        errors=errors.reordered(tuner_classes),
        settings_=_settings(examples, features, scaling, tuned, blend, verdict),
    ).with_held_out(held_out, examples.origin)
    if not options.keep_examples:
        model = _without_examples(model, tuned.tuner, progress)
    if left_over is not None:
        model = left_over.corrected(model, flattery, tuner_classes)
    elif examples.suggested and not options.audits:
        warn_of_no_other_rows()

    adjustment = _adjustment(tuned.tuner, tuner_classes, scorer)
    noise = replace(assessment.noise, rivals=np.argsort(tuner_classes)[assessment.noise.rivals])
    return Fit(model, adjustment, held_out, tuner, tuner_classes, noise, grouping, features.leaks, verdict)


def _prepared_tuner(
    examples: Examples, features: FitFeatures, options: FitOptions, progress: Progress, spelling: Spelling
) -> tuple[Tuner, Scaling, Grouping]:
    """Return a tuner on the scaled features, their scaling, and the rows that it holds out together."""
    strays = find_strays(examples.classes, examples.counts, options.objective)
    if options.searches:
        strays.warn(spelling)
    grouping = grouping_of(examples, features, options)
    grouping.warn(examples.classes, examples.labels, spelling)
    if grouping.parents is not None:
        features = features.judged_on(distinct_rows(grouping.parents), examples.labels)

    def tuner_on(scaled: Scaled) -> Tuner:
        # Categories, gaps and mixed units are the marks of a table, as against pixels or an embedding.
        has_indicators = bool(features.indicators[scaled.scaling.used].any())
        has_marks = features.scaling is None and (has_indicators or scaled.scaling.standardises)
        tabular = options.allows_trees and has_marks
        small_sample = options.kernel == "rbf" and scaled.points.shape[1] >= _WIDE_COLUMNS
        labels, groups, parents = examples.labels, grouping.groups, grouping.parents
        return Tuner(scaled.points, labels, options, groups, tabular, progress, strays.mask, small_sample, parents)

    tuner, scaled = choose_scaling(features.without(grouping.clock), options, tuner_on)
    is_unchecked = options.scale == "auto" and not options.searches and features.scaling is None
    if is_unchecked and options.kernel != "precomputed" and (cause := mixed_units(tuner.points)):
        warnings.warn(f"{cause} Set scale=True, unless that is intended.", stacklevel=3)
    return tuner, features.watched(scaled.scaling), grouping


def _warn_of_estimates(examples: Examples, tuner: Tuner, assessment: Assessment, spelling: Spelling) -> None:
    """Say what the held-out scores and the features have shown to be wrong."""
    options = tuner.options
    if spelling.has("objective"):
        warn_of_hopeless(examples.classes[assessment.hopeless], spelling.setting("objective", "minimax"))
    if not options.audits:
        assessment.noise.warn(spelling)


def _with_watched(held_out: HeldOutScores, features: FitFeatures, scaling: Scaling) -> HeldOutScores:
    """Return the scores with examples that also have the features which only novelty heeds."""
    if scaling.watched_scales is None or held_out.examples is None:
        return held_out
    points = scaling.for_reference.apply(features.values)
    return replace(held_out, examples=replace(held_out.examples, points=points, positions=held_out.rows))


def _adjustment(tuner: Tuner, tuner_classes: Array, scorer: Scorer) -> Adjustment:
    """Return what the `scorer` was trained with, in the caller's order of classes."""
    trained = tuner.best.adjustment
    return Adjustment(*(each[tuner_classes] for each in (trained.margins, trained.temperatures, scorer.offsets)))


def _without_examples(model: Model, tuner: Tuner, progress: Progress) -> Model:
    progress("taking the examples out")
    space = tuner.best.space
    kernel = model.scorer.kernel
    has_matrix = space.full and kernel is not None and kernel.points is space.points
    return model.without_examples(space.matrix if has_matrix else None)


def _scorer(tuner: Tuner, scaling: Scaling, blend: Blend) -> Scorer:
    """Return the scorer of the tuner's best trial with the blend's trees and offsets, in the tuner's class order."""
    kernel, weights = tuner.expansion()
    return Scorer(scaling, kernel, weights, tuner.best.fit.bias, blend.assessment.offsets, blend.forest)


def _settings(
    examples: Examples,
    features: FitFeatures,
    scaling: Scaling,
    tuned: NamedKernel,
    blend: Blend,
    pool: PoolVerdict | None,
) -> dict[str, Any]:
    """Return what the fit chose, as users are told it."""
    settings = {**tuned.tuner.settings, "trees": blend.share, "standardised": scaling.standardises}
    if features.shares is not None:
        settings |= {"shares": features.shares, "standardised": features.scaling is None and scaling.standardises}
    if unused := _unused_columns(features, scaling):
        settings["unused"] = unused
    if tuned.names is not None:
        settings["class_names"] = True
    if pool is not None:
        settings["unlabelled"] = pool.to_dict()
    if examples.suggested:
        settings["suggested"] = True
    return settings


def _unused_columns(features: FitFeatures, scaling: Scaling) -> list[str]:
    """Return the names of a table's columns of which no feature is used."""
    names = features.reader.column_names()
    used = set(compress(names, scaling.used))
    return [name for name in dict.fromkeys(names) if name is not None and name not in used]
