"""A second opinion on the labels that look wrong to a wrapped classifier.

A tree is as sure of its mistakes as of anything, so by its scores alone they are wrong labels. A label is therefore
doubted only as far as the smooth model of an audit doubts it too.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.estimators.wrapped_record import read_points
from tailmargin.examples.labelled import Examples
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.kernels import median_distance
from tailmargin.sampling import capped_sample

_MOST_TRAINED = 1500  # rows, which keeps the second opinion under a second
_FEWEST_OF_A_CLASS = 10


def with_second_opinion(assessment: Assessment, X: Any, examples: Examples) -> Assessment:
    """Return the `assessment` of a classifier that was trained on `X`, with the doubts that are borne out.

    Inputs that are no table or matrix get no second opinion. There, scores that rule classes out raise no doubt.
    """
    noise = assessment.noise
    held_out = assessment.held_out
    if not noise.flagged.any():
        return assessment
    read = None
    with suppress(ValueError):  # the record keeps the cause
        read = None if X is None else read_points(X, examples)
    if read is not None:
        scores = _smooth_scores(read[2][held_out.rows], held_out)
        bound = replace(assessment, held_out=held_out.with_scores(scores)).noise.suspicion
    else:
        is_at_floor = held_out.scores == held_out.scores.min()
        bound = ~is_at_floor[np.arange(len(is_at_floor)), held_out.labels] | (is_at_floor.sum() == 1)
    return replace(assessment, known_noise=replace(noise, suspicion=np.minimum(noise.suspicion, bound)))


def _smooth_scores(points: Any, held_out: HeldOutScores) -> Array:
    """Return a kernel model's scores (n, c) of the `held_out` examples, from their `points` (n, d).

    It is trained on a sample, whose own scores are held out.
    """
    assert held_out.examples is not None
    sample = capped_sample(held_out.labels, _MOST_TRAINED, _FEWEST_OF_A_CLASS)
    examples = Examples.of(points[sample], held_out.labels[sample], np.arange(len(held_out.counts)))
    options = FitOptions(audits=True, width=median_distance(points[sample]), scale=None)
    with warnings.catch_warnings(action="ignore"):  # the wrapper has said what it finds in the examples
        fit = fit_model(replace(examples, groups=held_out.examples.groups[sample]), options)
    scores = fit.model.scorer(points) + fit.model.scorer.offsets
    scores[sample[fit.held_out.rows]] = fit.held_out.scores
    return scores
