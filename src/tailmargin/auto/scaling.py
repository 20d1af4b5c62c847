"""The scaling that a fit trains on, and the columns that it uses. One trial of each settles what is in doubt."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.auto.features import FitFeatures
from tailmargin.auto.options import FitOptions
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.geometry.scaling import Scaling

_MOST_TRIED_ALONE = 4  # unrelated columns
# The standard errors by which one unrelated column must lower the held-out error. Noise in several columns does more
# harm, so they need this gain divided by their number.
_LEAST_GAIN = 1.5


@dataclass(frozen=True, eq=False)
class Scaled:
    """The features after a `scaling`, as `points` (N, d)."""

    scaling: Scaling
    points: Any


def scaled_features(features: FitFeatures, options: FitOptions, without: Array | bool = False) -> list[Scaled]:
    """Return the features in their usual scaling, and standardised too if that is in doubt and a search can decide.

    Those of the mask `without` (d,) are not used.
    """
    if features.scaling is not None:
        return [Scaled(features.scaling, features.scaling.apply(features.values))]
    if options.scale is None or options.kernel == "precomputed":
        return [Scaled(Scaling.none(features.values.shape[1]), features.values)]
    scalings = features.scalings(options.scale, without)
    return [Scaled(scaling, scaling.apply(features.values)) for scaling in scalings[: 2 if options.searches else 1]]


def choose_scaling(
    features: FitFeatures, whole: list[Scaled], options: FitOptions, tuner_on: Callable[[Scaled], Tuner]
) -> tuple[Tuner, Scaling]:
    """Return a tuner and its scaling, given the `scaled_features` of the `whole` table.

    A search does without the unrelated columns, unless held-out scores show that all of them help, or one.
    """
    unrelated = features.relevance.unrelated
    if not len(unrelated) or not options.searches or not options.scale:
        return _best_of(whole, tuner_on)
    best = lean = _best_of(scaled_features(features, options, unrelated.any(axis=0)), tuner_on)
    most_excess = 0.0
    for added in _additions(len(unrelated)):
        scaled = whole if added.all() else scaled_features(features, options, unrelated[~added].any(axis=0))
        candidate = _best_of(scaled, tuner_on)
        excess = _gain(candidate[0], lean[0]) - _LEAST_GAIN / added.sum()
        if excess > most_excess:
            best, most_excess = candidate, excess
    return best


def _additions(count: int) -> Iterator[Array]:
    """Yield masks of the unrelated columns to try: all of so many, and each alone if they are few."""
    yield np.ones(count, dtype=bool)
    if 1 < count <= _MOST_TRIED_ALONE:
        yield from np.eye(count, dtype=bool)


def _best_of(candidates: list[Scaled], tuner_on: Callable[[Scaled], Tuner]) -> tuple[Tuner, Scaling]:
    """Return a tuner and its scaling, which is the first unless another clearly has better held-out scores."""
    usual, *alternatives = candidates
    usual_tuner = tuner_on(usual)
    for alternative in alternatives:
        tuner = tuner_on(alternative)
        if tuner.assess_start().clearly_beats(usual_tuner.assess_start()):
            return tuner, alternative.scaling
    return usual_tuner, usual.scaling


def _gain(new: Tuner, old: Tuner) -> float:
    """Return by how many standard errors the `new` tuner starts better.

    Rows that are copies in fewer columns cannot be paired, and then any clear gain counts.
    """
    if np.array_equal(new.rows, old.rows):
        return new.assess_start().gain_over(old.assess_start())
    return np.inf if new.assess_start().clearly_beats(old.assess_start()) else 0.0
