"""Offsets at which some classes' errors stay within bounds, at a stated confidence.

Of n held-out examples, as many may be missed as a class whose error equals the bound would seldom miss so few (Tong,
Feng and Li 2018). The held-out scores also chose the model, which that rule does not allow for. So the boundary lies a
little further out.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, betaincinv

from tailmargin.checks import Array
from tailmargin.decisions.requirement import Requirement
from tailmargin.exceptions import InputError
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.spelling import Spelling, quoted

_SLACK = 0.75  # standard errors of a class's mean lead
_ROUNDING = 1e-5  # of the largest score. Ties go to the bounded class, in single precision too.
_MOST_ROUNDS = 500


def allowed_misses(size: int, bound: float, risk: float) -> int:
    """Return how many of `size` examples may be missed, or -1 if even none would not show the `bound`."""
    return int(np.count_nonzero(bdtr(np.arange(size), size, bound) <= risk)) - 1


def best_bound(size: int, misses: int, risk: float) -> float:
    """Return the least bound that so many `misses` of `size` examples show, rounded up to two digits."""
    if misses >= size:
        return 1.0
    exact = float(betaincinv(misses + 1, size - misses, 1 - risk))
    step = 10.0 ** (math.floor(math.log10(exact)) - 1)
    return (math.floor(exact / step) + 1) * step


def check_sizes(requirement: Requirement, sizes: Array, classes: Array, spelling: Spelling) -> None:
    """Refuse a bound that a class has too few independent examples to show. The classes have these `sizes` (c,)."""
    risk = requirement.risk
    for k, bound in requirement.bounds.items():
        size = int(sizes[k])
        if allowed_misses(size, bound, risk) < 0:
            needed = math.ceil(math.log(risk) / math.log1p(-bound))
            best = best_bound(size, 0, risk)
            way_out = f"Ask {spelling.name('max errors')} for {best:.2g} or more, or add" if best < 1 else "Add"
            raise InputError(
                f"Class {quoted(classes[[k]])} has {size:,} independent examples, and an error of at most "
                f"{bound:g} with {100 * requirement.confidence:g}% confidence takes {needed:,}. "
                f"{way_out} {needed - size:,} more examples."
            )


@dataclass(frozen=True, eq=False)
class BoundedClass:
    """The held-out `scores` (n, c) of the class at this `index`, whose `shares` (n,) sum to 1.

    They are worth `size` independent examples, of which so many `misses` are allowed. A lead counts as a miss until it
    reaches the `slack`.
    """

    index: int
    scores: Array
    shares: Array
    size: int
    misses: int
    slack: float = 0.0

    def needed_offset(self, offsets: Array) -> float:
        """Return the class's highest offset that meets its bound, beside the other classes' `offsets` (c,)."""
        leads = self._leads(offsets)
        order = np.argsort(leads)
        first_kept = np.searchsorted(self.shares[order].cumsum(), (self.misses + 1e-6) / self.size)
        return float(leads[order[first_kept]]) - self.slack

    def missed(self, offsets: Array, slack: float = 0.0) -> float:
        """Return how many of the independent examples lead by less than the `slack` at these `offsets` (c,)."""
        return self.size * float(self.shares @ (self._leads(offsets) - slack < offsets[self.index]))

    def with_slack(self, offsets: Array) -> "BoundedClass":
        """Return the class with the slack that its leads at these `offsets` (c,) call for."""
        leads = self._leads(offsets)
        standard_error = math.sqrt(self.shares @ (leads - self.shares @ leads) ** 2 / self.size)
        return replace(self, slack=_SLACK * standard_error + _ROUNDING * (float(np.abs(self.scores).max()) or 1.0))

    def _leads(self, offsets: Array) -> Array:
        """Return the examples' leads (n,) before the class's own offset."""
        return self.scores[:, self.index] - np.delete(self.scores - offsets, self.index, axis=1).max(axis=1)


def bounded_classes(requirement: Requirement, record: HeldOutRecord, scores: Array, sizes: Array) -> list[BoundedClass]:
    """Return the classes that have a bound, given the `scores` (n, c) of the `record`'s examples."""
    found = []
    for k, bound in requirement.bounds.items():
        rows = record.labels == k
        shares = record.copies[rows] / record.copies[rows].sum()
        size = int(sizes[k])
        found.append(BoundedClass(k, scores[rows], shares, size, allowed_misses(size, bound, requirement.risk)))
    return found


def offsets_within_bounds(bounded: list[BoundedClass], start: Array, may_rise: bool) -> Array | None:
    """Return the highest offsets (c,) that meet all bounds, or None if there are none.

    Only the `bounded` classes' offsets move from their `start` (c,), and unless they `may_rise`, only down. Lowering
    one can only call for lowering others, so taking turns from above ends at the highest that will do.
    """
    offsets = start.copy()
    indices = [each.index for each in bounded]
    if may_rise and len(bounded) < len(start):
        offsets[indices] = np.inf
    for _ in range(_MOST_ROUNDS):
        before = offsets.copy()
        for each in bounded:
            offsets[each.index] = min(offsets[each.index], each.needed_offset(offsets))
        if np.array_equal(offsets, before):
            return offsets
    return None


def conflict(
    requirement: Requirement, bounded: list[BoundedClass], start: Array, classes: Array, spelling: Spelling
) -> InputError:
    """Return the error for bounds that cannot all hold, with the best that one class can have beside the others'."""
    names = quoted(classes[[each.index for each in bounded]])
    cause = f"The model does not tell {names} apart well enough to meet all of {spelling.name('max errors')}."
    for loosened in sorted(bounded, key=lambda each: -each.size):
        others = [each for each in bounded if each is not loosened]
        if (offsets := offsets_within_bounds(others, start, may_rise=True)) is not None:
            misses = math.ceil(loosened.missed(offsets, loosened.slack) - 1e-6)
            if (best := best_bound(loosened.size, misses, requirement.risk)) < 1:
                name = quoted(classes[[loosened.index]])
                return InputError(f"{cause} Allow {name} an error of {best:.2g}, or add examples or better features.")
    return InputError(f"{cause} Loosen or drop some bounds, or add examples or better features.")
