"""How much each part of an example counts: each of its texts, and its other columns as one.

A part's *share* is how much of the features' variance it holds, and so how much it counts in a kernel's distances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.options import FitOptions
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples
from tailmargin.flaws.grouping import find_grouping
from tailmargin.flaws.interpolation import find_parents
from tailmargin.flaws.keys import named_groups
from tailmargin.flaws.strays import find_strays
from tailmargin.geometry.bounds import Bounds
from tailmargin.geometry.scaling import Scaling, candidate_scalings
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.hopeless import beats_chance
from tailmargin.margin.task import Progress

# The shares to try for a part that joins others. A few columns gather their variance in a few directions and an
# embedding spreads it over many, so the best share is often far from a half.
_SHARES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
# What a part must save if it is at chance alone: this share of the cost, and at least this much. The best of several
# tries often saves a little by luck, while a part that matters only together with another saves much.
_RELATIVE_GAIN_AT_CHANCE = 0.25
_ABSOLUTE_GAIN_AT_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Part:
    """The features `values` (N, d) of one part, and the `scaling` that centres them and gives them a variance of 1."""

    values: Array
    scaling: Scaling
    is_table: bool

    @classmethod
    def of(cls, values: Array, usual: Scaling, is_table: bool = False) -> "Part":
        """Return the part with these features, which alone would have the `usual` scaling."""
        deviation = np.sqrt(usual.apply(values).var(axis=0).sum()) or 1.0
        return cls(values, replace(usual, scales=usual.scales * deviation), is_table)

    @classmethod
    def of_embedding(cls, values: Array, scale: bool | str) -> "Part":
        return cls.of(values, candidate_scalings(values, scale, np.zeros(values.shape[1], dtype=bool))[0])


def side_by_side(parts: Sequence[Part], shares: Array) -> tuple[Array, Scaling]:
    """Return the features (N, d) of the parts whose `shares` are above 0, and the scaling that gives them those."""
    used = [(part, share) for part, share in zip(parts, shares) if share]
    centre = np.concatenate([part.scaling.centre for part, _ in used])
    scales = np.concatenate([part.scaling.scales / np.sqrt(share) for part, share in used])
    bounds = None
    if any(part.scaling.bounds for part, _ in used):
        bounds = Bounds.side_by_side([part.scaling.bounds or Bounds.none(part.values.shape[1]) for part, _ in used])
    return np.hstack([part.values for part, _ in used]), Scaling(centre, scales, bounds)


def choose_shares(
    parts: Sequence[Part],
    examples: Examples,
    times: Array | None,
    options: FitOptions,
    progress: Progress,
) -> Array:
    """Return each part's share, by held-out scores. They sum to 1, and a part that adds nothing gets 0.

    The best part alone is the start, or the first if none beats chance. Each other part joins at its best share, if
    that is clearly better than without it. `times` (N,) are any dates.
    """
    if len(parts) == 1:
        return np.ones(1)

    def points_at(shares: Array) -> Any:
        values, scaling = side_by_side(parts, shares)
        return scaling.apply(values)

    labels = examples.labels
    parents = find_parents(np.hstack([part.values for part in parts]), labels)
    evenly = points_at(np.full(len(parts), 1 / len(parts)))
    groups = find_grouping(evenly, labels, examples.groups, times, named_groups(examples), parents).groups
    strays = find_strays(examples.classes, examples.counts, options.objective).mask
    # Every loss and tuning gets the same shares, which are those of the default one.
    default = FitOptions(kernel=options.kernel, objective=options.objective, seed=options.seed)

    def assess(shares: Array) -> Assessment:
        progress("weighing the columns")
        is_table = all(part.is_table for part, share in zip(parts, shares) if share)
        tuner = Tuner(points_at(shares), labels, default, groups, is_table, strays=strays, parents=parents)
        return tuner.assess_start()

    return _greedy_shares(len(parts), assess)


def _greedy_shares(count: int, assess: Callable[[Array], Assessment]) -> Array:
    alone = np.eye(count)
    assessments = list(map(assess, alone))
    # The costs of parts that are at chance differ by luck, so those keep the user's order.
    costs = [assessment.cost if beats_chance(assessment.held_out) else np.inf for assessment in assessments]
    first, *others = np.argsort(costs, kind="stable")
    shares = alone[first]
    best = assessments[first]
    for part in others:
        candidates = [(1 - share) * shares + share * alone[part] for share in _SHARES]
        joined = list(map(assess, candidates))
        winner = int(np.argmin([assessment.cost for assessment in joined]))
        if _is_worth_joining(assessments[part], best, joined[winner]):
            shares = candidates[winner]
            best = joined[winner]
    return shares


def _is_worth_joining(alone: Assessment, without: Assessment, joined: Assessment) -> bool:
    if beats_chance(alone.held_out):
        return joined.clearly_beats(without)
    return without.cost - joined.cost > max(_RELATIVE_GAIN_AT_CHANCE * without.cost, _ABSOLUTE_GAIN_AT_CHANCE)
