"""A student of unlabelled rows, whose scores are added to a model's if the labelled rows' held-out scores allow it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.examples.labelled import row_count
from tailmargin.flaws.repeats import positions_among
from tailmargin.geometry.scaling import WIDE, Scaling
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.borrowing import gain_from_one_more
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.linalg import blocks, product
from tailmargin.margin.kernels import Kernel, squared_norms
from tailmargin.margin.task import Progress
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.sampling import class_means
from tailmargin.threads import threads_for
from tailmargin.unlabelled.cross_validation import Anchors, cross_validate
from tailmargin.unlabelled.sample import even_sample, new_rows, stacked
from tailmargin.unlabelled.self_training import Student
from tailmargin.unlabelled.verdict import PoolVerdict

FEWEST_ROWS = 20  # of the pool, since each needs ten neighbours
_MOST_CLASSES = 1000
# The student learns from a sample of the pool with about so many rows of each class, within these bounds in all.
_ROWS_OF_A_CLASS = 100
_SAMPLE_BOUNDS = (10_000, 20_000)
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
    """The `features` (m, d) of unlabelled rows, before scaling, and whether their reader `has_indicators`."""

    features: Any
    has_indicators: bool

    @classmethod
    def read(cls, inputs: Any, reader: Reader, feature_count: int) -> "Pool":
        """Return the pool of these `inputs`, of which there may be none."""
        with threads_for(np.inf):  # Some builds of BLAS share their limit with an encoder's torch.
            features = reader.features(inputs) if row_count(inputs) else np.empty((0, feature_count))
        return cls(features, reader.has_indicators)

    def is_table(self, scaling: Scaling) -> bool:
        """Return whether the features are a table's, and not pixels or an embedding.

        A table is narrow, or has categories. In a matrix, those are columns of 0 and 1 beside others in other units.
        """
        if self.features.shape[1] < WIDE or self.has_indicators:
            return True
        if not scaling.standardises or sparse.issparse(self.features):
            return False
        sample = self.features[:: max(1, len(self.features) // 2000)]
        return bool((np.isin(sample, (0, 1)).all(axis=0) & (np.ptp(sample, axis=0) > 0)).any())


@dataclass(frozen=True, eq=False)
class Flattery:
    """The `excess` (m, c) of a `scorer`'s scores for the scaled `points` (m, d) whose guesses its student learnt."""

    scorer: Scorer
    points: Any
    excess: Array

    def honest_scores(self, features: Any) -> Array:
        """Return the scores (n, c) of these `features` (n, d), as if the student had not learnt their own guesses."""
        positions = positions_among(self.scorer.scaled(features), self.points)
        return self.scorer(features) - np.where(positions[:, None] < 0, 0, self.excess[positions])


class PoolBlend(NamedTuple):
    """The `scorer` and its `assessment` after the `verdict` on a pool, which may have left them as they were."""

    scorer: Scorer
    assessment: Assessment
    verdict: PoolVerdict
    flattery: Flattery | None = None


def blend_with_pool(
    scorer: Scorer, assessment: Assessment, pool: Pool, seed: int, progress: Progress, anchors: Anchors | None = None
) -> PoolBlend:
    """Return the `scorer` with a student of the `pool` added, unless held-out scores or the pool's size forbid it.

    The `assessment` is the scorer's, and its held-out scores must have their examples. Any `anchors` train too.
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
    if points.shape[0] < FEWEST_ROWS:
        return untried(f"it takes {FEWEST_ROWS} that differ from each other and from the labelled rows")

    width = None if scorer.kernel is None else scorer.kernel.width
    learnt = cross_validate(assessment.trusted, anchors, points, width, seed, progress)
    with_pool = _with_scores(assessment, learnt.scores)
    control = None if learnt.control is None else _with_scores(assessment, learnt.control)
    verdict = PoolVerdict(rows, *_decision(assessment, with_pool, control, pool.is_table(scorer.scaling)))
    if not verdict.used:
        return PoolBlend(scorer, assessment, verdict)
    student, weight = learnt.student, _weight(held_out, learnt.scores)
    scorer = replace(_with_student(scorer, student, weight), offsets=with_pool.offsets)
    excess = weight * (student.fitted - student.left_out)[-points.shape[0] :]
    return PoolBlend(scorer, with_pool, verdict, Flattery(scorer, points, excess))


def _weight(held_out: HeldOutScores, scores: Array) -> float:
    """Return what to multiply a student's held-out `scores` (n, c) by, before they are added to the model's."""
    share = _share(held_out)
    return share / (1 - share) * held_out.spread / held_out.with_scores(scores).spread


def _share(held_out: HeldOutScores) -> float:
    """Return the student's share of the scores."""
    return min(_LEAST_SHARE + float(np.mean(1 / held_out.independent)), _MOST_SHARE)


def _with_scores(assessment: Assessment, scores: Array) -> Assessment:
    """Return the assessment of the model with a student added, whose held-out scores are `scores` (n, c)."""
    held_out = assessment.held_out
    summed = replace(
        held_out.with_scores(held_out.scores + _weight(held_out, scores) * scores),
        fold_bias=held_out.fold_bias + _share(held_out) * gain_from_one_more(held_out.independent),
    )
    return replace(assessment, held_out=summed, before_guesses=assessment.offsets)


def _decision(
    without: Assessment, with_pool: Assessment, control: Assessment | None, is_table: bool
) -> tuple[bool, str]:
    """Return whether the labelled rows' held-out scores favour the pool, and the reason.

    Leaving out one of two or three labels costs the margin classifier more than it costs a teacher. So a gain counts
    only if it also holds against the `control`, which has a teacher but no pool.
    """
    gain = with_pool.gain_over(without)
    error_of_guessing = 1 - 1 / len(without.held_out.counts)
    has_good_features = not is_table and with_pool.errors.balanced_error < _GOOD_FEATURES * error_of_guessing
    if gain > _CLEAR_HELP and (control is None or with_pool.gain_over(control) > _CLEAR_HELP):
        return True, "held-out scores show that they help"
    if gain < _CLEAR_HARM:
        return False, "held-out scores show that they do harm"
    if has_good_features:
        return True, "the classes lie well apart and held-out scores show no harm"
    return False, "held-out scores show no clear gain"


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
