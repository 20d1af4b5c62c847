"""The scaling that a fit trains on, and the columns that it uses. One trial of each settles what is in doubt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.fit_features import FitFeatures
from tailmargin.auto.options import FitOptions
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.geometry.scaling import Scaling

# The standard errors by which unrelated columns must lower the held-out error. This is divided by their number, since
# many would do plain harm if all were noise.
_LEAST_GAIN = 5.0
_LEAST_GAIN_OF_TAILS = 0.5  # standard errors
_UNPAIRED_RATIO = 0.75


@dataclass(frozen=True, eq=False)
class Scaled:
    """The features after a `scaling`, as `points` (N, d)."""

    scaling: Scaling
    points: Any


TunerOn = Callable[[Scaled], Tuner]


def scaled_features(features: FitFeatures, options: FitOptions, without: Array) -> list[Scaled]:
    """Return the features in their usual scaling, and standardised too if that is in doubt and a search can decide.

    Those in any of the masks `without` (k, d) are not used.
    """
    if features.scaling is not None:
        return [Scaled(features.scaling, features.scaling.apply(features.values))]
    if options.scale is None or options.kernel == "precomputed":
        return [Scaled(Scaling.none(features.values.shape[1]), features.values)]
    scalings = features.scalings(options.scale, np.asarray(without.any(axis=0)) if len(without) else False)
    return [Scaled(scaling, scaling.apply(features.values)) for scaling in scalings[: 2 if options.searches else 1]]


def choose_scaling(features: FitFeatures, options: FitOptions, tuner_on: TunerOn) -> tuple[Tuner, Scaled]:
    """Return a tuner and its features. They lack `doubted` columns and isolated ones' tails, unless those help."""
    tuner, scaled = _choose_columns(features, options, tuner_on)
    scaling = scaled.scaling
    isolated = scaling.used & features.relevance.isolated
    if not options.searches or scaling.bounds is None or not isolated.any():
        return tuner, scaled
    scaling = replace(scaling, bounds=scaling.bounds.without_tails(features.values, isolated))
    trimmed = Scaled(scaling, scaling.apply(features.values))
    if np.array_equal(trimmed.points, scaled.points):
        return tuner, trimmed
    # A class whose rows are each extreme in another column needs the tails, though no column shows it alone.
    on_trimmed = tuner_on(trimmed)
    return (tuner, scaled) if _gains(tuner, on_trimmed, _LEAST_GAIN_OF_TAILS) else (on_trimmed, trimmed)


def _choose_columns(features: FitFeatures, options: FitOptions, tuner_on: TunerOn) -> tuple[Tuner, Scaled]:
    unrelated = doubted(features, options)
    lean = _best_of(scaled_features(features, options, unrelated), tuner_on)
    if not len(unrelated):
        return lean
    whole = _best_of(scaled_features(features, options, unrelated[:0]), tuner_on)
    return whole if _gains(whole[0], lean[0], _LEAST_GAIN / len(unrelated)) else lean


def doubted(features: FitFeatures, options: FitOptions) -> Array:
    """Return the features (k, d) of each unrelated column. A fixed rule, or one with no scaling, doubts none."""
    return features.relevance.unrelated[: None if options.searches and options.scale else 0]


def _best_of(candidates: list[Scaled], tuner_on: TunerOn) -> tuple[Tuner, Scaled]:
    """Return a tuner and its features, which are the first unless others clearly have better held-out scores."""
    usual, *alternatives = candidates
    usual_tuner = tuner_on(usual)
    for alternative in alternatives:
        tuner = tuner_on(alternative)
        if tuner.assess_start().clearly_beats(usual_tuner.assess_start()):
            return tuner, alternative
    return usual_tuner, usual


def _gains(new: Tuner, old: Tuner, standard_errors: float) -> bool:
    """Return whether the `new` tuner starts with a lower balanced error, by so many `standard_errors`."""
    ours, theirs = new.assess_start(), old.assess_start()
    if np.array_equal(new.rows, old.rows) and np.array_equal(ours.held_out.labels, theirs.held_out.labels):
        return ours.gain_over(theirs) > standard_errors
    # Some rows are copies in the fewer columns, so the scores cannot be paired.
    return ours.cost < _UNPAIRED_RATIO * theirs.cost
