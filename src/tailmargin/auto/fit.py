"""The one function that builds a tuned model, for the estimator, `tailmargin fit`, `advise` and `train.py`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.cautions import warn_of_interpolation, warn_of_mixed_units, warn_of_suggested_rows
from tailmargin.auto.class_names import NamedKernel, encoded_names, kernel_with_names
from tailmargin.auto.examples import Examples
from tailmargin.auto.features import FitFeatures, read_features
from tailmargin.auto.options import FitOptions
from tailmargin.auto.pool import Pool, blend_with_pool, reweighted_for_pool
from tailmargin.auto.trees import Blend, blend_with_trees
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.data.dataset import in_order
from tailmargin.data.grouping import Grouping, find_grouping
from tailmargin.data.leaks import Leaks
from tailmargin.data.scaling import Scaling, candidate_scalings
from tailmargin.data.strays import find_strays
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.hopeless import warn_of_hopeless
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.wrong_labels import LabelNoise
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.model import Model
from tailmargin.model.scorer import Scorer
from tailmargin.spelling import ARGUMENTS, Spelling
from tailmargin.threads import one_thread
from tailmargin.unlabelled.verdict import PoolVerdict

_WIDE_COLUMNS = 256  # from which a search makes the same choices on a small sample, as on pixels and embeddings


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
    noise : which of the `held_out` examples look wrongly labelled.
    grouping, leaks : what was found in the examples.
    pool : what was decided about the unlabelled rows, if there were any.
    """

    model: Model
    adjustment: Adjustment
    errors: EstimatedErrors
    held_out: HeldOutScores
    tuner: Tuner
    tuner_classes: Array
    noise: LabelNoise
    grouping: Grouping
    leaks: Leaks
    pool: PoolVerdict | None = None


@dataclass(frozen=True, eq=False)
class _Scaled:
    """The features after a `scaling`, as `points` (N, d)."""

    scaling: Scaling
    points: Any


@one_thread()
def fit_model(
    examples: Examples, options: FitOptions, progress: Progress = no_progress, spelling: Spelling = ARGUMENTS
) -> Fit:
    """Return the model that `options` ask for, trained on `examples`. Warnings name options in the user's `spelling`.

    The steps are to read the inputs as features, scale them, find the rows that vouch for each other, tune a kernel
    classifier, and add what held-out scores allow: the classes' names, trees on a table, and a student of any pool.
    Last, `Model.with_held_out` records the held-out scores and calibrates the probabilities on them, and the
    examples are taken out unless they are to be kept.
    """
    targets = examples.targets
    targets.check()
    tuner_classes = (
        np.arange(len(targets.classes)) if examples.keep_class_order else _canonical_indices(targets.classes)
    )
    labels = tuner_classes[targets.labels]
    names = targets.classes[np.argsort(tuner_classes)]

    read = read_features(examples, labels, options, progress)
    read.leaks.warn(spelling)
    pool = None if examples.pool is None else Pool.read(examples.pool, read.reader, read.values.shape[1])
    strays = find_strays(names, np.bincount(labels), options.objective)
    if options.searches:
        strays.warn(spelling)
    usual, *alternatives = _scalings(read, options)
    grouping = _grouping(usual, labels, targets.groups, read.times, options)
    grouping.warn(names, labels, spelling)

    def tuner_on(scaled: _Scaled) -> Tuner:
        # Categories, gaps and mixed units are the marks of a table, as against pixels or an embedding.
        has_marks = read.scaling is None and (bool(read.indicators.any()) or scaled.scaling.standardises)
        tabular = options.allows_trees and has_marks
        small_sample = options.kernel == "rbf" and scaled.points.shape[1] >= _WIDE_COLUMNS
        return Tuner(scaled.points, labels, options, grouping.groups, tabular, progress, strays.mask, small_sample)

    tuner, scaling = _choose_scaling(usual, alternatives, tuner_on)
    del usual, alternatives  # only the chosen points are needed, and the others may be large
    if options.scale == "auto" and not options.searches and options.kernel != "precomputed" and read.scaling is None:
        warn_of_mixed_units(tuner.points)
    may_use_names = examples.texts is not None and options.searches and not options.audits
    kernel = kernel_with_names(tuner, encoded_names(tuner, names, read.reader, scaling) if may_use_names else None)
    blend = blend_with_trees(tuner, kernel.assessment, progress)
    scorer = _scorer(kernel.tuner, scaling, blend)
    assessment = blend.assessment
    held_out = tuner.with_examples(assessment.for_record)
    verdict = None
    if pool is not None:
        assessment = replace(assessment, held_out=tuner.with_examples(assessment.held_out))
        if examples.suggested:
            scorer, assessment = reweighted_for_pool(scorer, assessment, pool, options.seed)
        scorer, assessment, verdict = blend_with_pool(scorer, assessment, pool, options.seed, progress, kernel.names)
        held_out = assessment.for_record

    # Back in the caller's order of classes, and with the copies counted that the tuner dropped.
    scorer = scorer.reordered(tuner_classes)
    errors = replace(assessment.errors, counts=np.bincount(labels)).reordered(tuner_classes)
    held_out = held_out.reordered(tuner_classes)
    trained = kernel.tuner.best.adjustment
    adjustment = Adjustment(trained.margins[tuner_classes], trained.temperatures[tuner_classes], scorer.offsets)
    settings = _settings(read, scaling, kernel, blend, verdict)
    if examples.suggested:
        settings["suggested"] = True
    model = Model(read.reader, scorer, targets.classes, examples.label, errors=errors, settings_=settings)
    model = model.with_held_out(held_out, examples.origin)
    if not options.keep_examples:
        progress("taking the examples out")
        space = kernel.tuner.best.space
        has_matrix = space.full and scorer.kernel is not None and scorer.kernel.points is space.points
        model = model.without_examples(space.matrix if has_matrix else None)
        assert isinstance(model.errors, EstimatedErrors)
        errors = model.errors
    noise = replace(assessment.noise, rivals=np.argsort(tuner_classes)[assessment.noise.rivals])

    if spelling.has("objective"):
        warn_of_hopeless(names[assessment.hopeless], spelling.setting("objective", "minimax"))
    if options.kernel != "precomputed":
        warn_of_interpolation(tuner.points, tuner.labels, names)
    if not options.audits:
        noise.warn(spelling)
    if examples.suggested and not options.audits:
        warn_of_suggested_rows()
    return Fit(model, adjustment, errors, held_out, tuner, tuner_classes, noise, grouping, read.leaks, verdict)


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


def _scalings(read: FitFeatures, options: FitOptions) -> list[_Scaled]:
    """Return the features in their usual scaling, and standardised too if that is in doubt and a search can decide."""
    if read.scaling is not None:
        return [_Scaled(read.scaling, read.scaling.apply(read.values))]
    if options.scale is None or options.kernel == "precomputed":
        return [_Scaled(Scaling.none(read.values.shape[1]), read.values)]
    scalings = candidate_scalings(read.values, options.scale, read.indicators)
    return [_Scaled(scaling, scaling.apply(read.values)) for scaling in scalings[: 2 if options.searches else 1]]


def _grouping(
    scaled: _Scaled, labels: Array, given: Array | None, times: Array | None, options: FitOptions
) -> Grouping:
    """Return what to hold out together. A kernel matrix has no coordinates to search, so only the `given` count."""
    if options.kernel == "precomputed" and given is None:
        return Grouping()
    return find_grouping(scaled.points, labels, given, times)


def _choose_scaling(
    usual: _Scaled, alternatives: list[_Scaled], tuner_on: Callable[[_Scaled], Tuner]
) -> tuple[Tuner, Scaling]:
    """Return a tuner and its scaling, which is the usual one unless another clearly has better held-out scores."""
    usual_tuner = tuner_on(usual)
    for alternative in alternatives:
        tuner = tuner_on(alternative)
        if tuner.assess_start().clearly_beats(usual_tuner.assess_start()):
            return tuner, alternative.scaling
    return usual_tuner, usual.scaling


def _scorer(tuner: Tuner, scaling: Scaling, blend: Blend) -> Scorer:
    """Return the scorer of the tuner's best trial with the blend's trees and offsets, in the tuner's class order."""
    kernel, weights = tuner.expansion()
    return Scorer(scaling, kernel, weights, tuner.best.fit.bias, blend.assessment.offsets, blend.forest)


def _settings(
    read: FitFeatures, scaling: Scaling, kernel: NamedKernel, blend: Blend, pool: PoolVerdict | None
) -> dict[str, Any]:
    """Return what the fit chose, as users are told it."""
    settings = {**kernel.tuner.settings, "trees": blend.share, "standardised": scaling.standardises}
    if read.shares is not None:
        settings |= {"shares": read.shares, "standardised": read.scaling is None and scaling.standardises}
    if kernel.names is not None:
        settings["class_names"] = True
    if pool is not None:
        settings["unlabelled"] = pool.to_dict()
    return settings
