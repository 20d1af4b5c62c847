"""A student of unlabelled rows, whose scores are added to a model's if the labelled rows' held-out scores allow it.

A guessed label is never evidence. Each labelled row is scored by a student whose teacher did not know its label.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tailmargin.auto.class_names import NameExamples
from tailmargin.auto.reading import features_of, row_count
from tailmargin.checks import Array
from tailmargin.data.scaling import WIDE
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.borrowing import gain_from_one_more
from tailmargin.held_out.folds import dealt_folds
from tailmargin.held_out.paired import standardised_gain
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.stand_ins import stand_in_scores
from tailmargin.linalg import blocks, product
from tailmargin.margin.kernels import Kernel, squared_norms
from tailmargin.margin.task import Progress
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.sampling import class_means
from tailmargin.unlabelled.sample import even_sample, new_rows, stacked
from tailmargin.unlabelled.self_training import SelfTraining, Student
from tailmargin.unlabelled.verdict import PoolVerdict

_FEWEST_ROWS = 20  # of the pool, since each needs ten neighbours
_MOST_CLASSES = 1000
# The student learns from a sample of the pool with about so many rows of each class, within these bounds in all.
_ROWS_OF_A_CLASS = 100
_SAMPLE_BOUNDS = (10_000, 20_000)
_MOST_LABELLED = 3000
_FOLDS = 10
# The student's share of the scores is a half, and more as the classes' labels are few.
_LEAST_SHARE = 0.5
_MOST_SHARE = 0.9
# In good pixels or embeddings the clusters follow the classes, so the pool is used unless it clearly does harm.
# Anywhere else it must clearly help. Features are good if they leave at most this share of the error of guessing.
_GOOD_FEATURES = 0.3
# Both are gains on the labelled rows, in standard errors.
_CLEAR_HARM = -1.5
_CLEAR_HELP = 2.0


@dataclass(frozen=True, eq=False)
class Pool:
    """The `features` (m, d) of unlabelled rows, before scaling. They are a table's unless pixels or an embedding."""

    features: Any
    is_table: bool

    @classmethod
    def read(cls, inputs: Any, reader: Reader, feature_count: int) -> "Pool":
        """Return the pool of these `inputs`, of which there may be none."""
        features = features_of(reader, inputs) if row_count(inputs) else np.empty((0, feature_count))
        return cls(features, feature_count < WIDE or reader.has_indicators)


class PoolBlend(NamedTuple):
    """The `scorer` and its `assessment` after the `verdict` on a pool, which may have left them as they were."""

    scorer: Scorer
    assessment: Assessment
    verdict: PoolVerdict


def blend_with_pool(
    scorer: Scorer, assessment: Assessment, pool: Pool, seed: int, progress: Progress, names: NameExamples | None = None
) -> PoolBlend:
    """Return the `scorer` with a student of the `pool` added, unless held-out scores or the pool's size forbid it.

    The `assessment` is the scorer's, and its held-out scores must have their examples. The student knows any `names`.
    """
    held_out = assessment.held_out
    rows = pool.features.shape[0]

    def untried(reason: str) -> PoolBlend:
        return PoolBlend(scorer, assessment, PoolVerdict(rows, False, reason))

    if held_out.uninformative:
        return untried("no class has a second labelled example, which it takes to see whether they help")
    if len(held_out.counts) > _MOST_CLASSES:
        return untried(f"there are more than {_MOST_CLASSES:,} classes")
    progress("sampling the unlabelled rows")
    points = _sampled_points(scorer, pool.features, held_out, seed)
    if points.shape[0] < _FEWEST_ROWS:
        return untried(f"it takes {_FEWEST_ROWS} that differ from each other and from the labelled rows")

    width = None if scorer.kernel is None else scorer.kernel.width
    student, scores = _cross_validated(held_out, names, points, width, seed, progress)
    share = min(_LEAST_SHARE + float(np.mean(1 / held_out.independent)), _MOST_SHARE)
    weight = share / (1 - share) * held_out.spread / held_out.with_scores(scores).spread
    summed = replace(
        held_out.with_scores(held_out.scores + weight * scores),
        fold_bias=held_out.fold_bias + gain_from_one_more(held_out.independent),
    )
    with_pool = replace(assessment, held_out=summed, before_guesses=assessment.offsets)

    verdict = _verdict(assessment, with_pool, pool)
    if not verdict.used:
        return PoolBlend(scorer, assessment, verdict)
    return PoolBlend(replace(_with_student(scorer, student, weight), offsets=with_pool.offsets), with_pool, verdict)


def _verdict(without: Assessment, with_pool: Assessment, pool: Pool) -> PoolVerdict:
    """Return whether the labelled rows' held-out scores favour the `pool`."""
    gain = standardised_gain(without.held_out, without.offsets, with_pool.held_out, with_pool.offsets)
    error = with_pool.errors.balanced_error
    error_of_guessing = 1 - 1 / len(without.held_out.counts)
    if gain > _CLEAR_HELP:
        used, reason = True, "held-out scores show that they help"
    elif gain < _CLEAR_HARM:
        used, reason = False, "held-out scores show that they do harm"
    elif not pool.is_table and error < _GOOD_FEATURES * error_of_guessing:
        used, reason = True, "the features are good and held-out scores show no harm"
    else:
        used, reason = False, "held-out scores show no clear gain"
    return PoolVerdict(pool.features.shape[0], used, reason, without.errors.balanced_error, error)


def _sampled_points(scorer: Scorer, features: Any, held_out: HeldOutScores, seed: int) -> Any:
    """Return the scaled features of a sample of the pool, which keeps whole the classes that look rare in it.

    For this, a row looks like the class whose mean is nearest, which is far quicker to find than its scores.
    """
    assert held_out.examples is not None
    labelled = held_out.examples.points[held_out.examples.positions]
    total = int(np.clip(_ROWS_OF_A_CLASS * len(held_out.counts), *_SAMPLE_BOUNDS))
    if features.shape[0] > total:
        means = class_means(labelled, held_out.labels)
        parts = (scorer.scaled(features[rows]) for rows in blocks(features.shape[0], total))
        nearest = [(squared_norms(means) - 2 * product(part, means.T)).argmin(axis=1) for part in parts]
        features = features[even_sample(np.concatenate(nearest), total, seed)]
    points = scorer.scaled(features) if features.shape[0] else labelled[:0]
    return points[new_rows(labelled, points)]


def _cross_validated(
    held_out: HeldOutScores, names: NameExamples | None, pool: Any, width: float | None, seed: int, progress: Progress
) -> tuple[Student, Array]:
    """Return the student of all labels, and each held-out example's scores (n, c) from one that lacked its fold's."""
    examples = held_out.examples
    assert examples is not None
    labels = held_out.labels
    folds = dealt_folds(labels, np.unique(examples.groups, return_inverse=True)[1], seed, _FOLDS)
    # Every class keeps rows of several folds among those that the student sees.
    taught = even_sample(np.unique(labels * (_FOLDS + 1) + folds, return_inverse=True)[1], _MOST_LABELLED, seed)
    points = examples.points[examples.positions[taught]]
    taught_labels = labels[taught]
    taught_folds = folds[taught]
    if names is not None:
        points = stacked(points, names.points)
        taught_labels = np.r_[taught_labels, names.labels]
        taught_folds = np.r_[taught_folds, np.full(len(names.labels), -1)]
    training = SelfTraining(stacked(points, pool), taught_labels, width, seed, progress)

    scores = np.zeros(held_out.scores.shape)
    is_taught = np.isin(np.arange(len(labels)), taught)
    for fold in range(folds.max() + 1):
        progress(f"learning from the unlabelled rows, fold {fold + 1} of {folds.max() + 1}")
        student = training.student(taught_folds != fold)
        left_out = np.flatnonzero(folds[taught] == fold)
        scores[taught[left_out]] = student.left_out[left_out]
        if len(others := np.flatnonzero((folds == fold) & ~is_taught)):
            scores[others] = student.scores(examples.points[examples.positions[others]])
    if (never := folds < 0).any():
        scores[never] = stand_in_scores(scores[~never], labels[~never], labels[never], learnt=1.0)
    return training.student(np.ones(len(taught_labels), dtype=bool)), scores


def _with_student(scorer: Scorer, student: Student, weight: float) -> Scorer:
    """Return the scorer of the sum of both scores, where the `student`'s are multiplied by this `weight`."""
    bias = scorer.bias + weight * student.bias
    landmarks = student.kernel.points
    if scorer.kernel is None:
        weights = scorer.weights + weight * product(landmarks.T.astype(float), student.weights)
        return replace(scorer, weights=weights, bias=bias)
    points = scorer.kernel.points
    kernel = Kernel(stacked(points, landmarks.astype(points.dtype)), scorer.kernel.width)
    return replace(scorer, kernel=kernel, weights=np.vstack([scorer.weights, weight * student.weights]), bias=bias)
