"""The range within which a feature's values count. One beyond it counts as an extreme value, and no more."""

from dataclasses import dataclass, replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.sampling import class_members

_WILD_GAP = 2  # times the range of all nearer values, beyond which a value is wild
_USUAL = 5  # cells beyond a bound, from which they are a part of the data
_FAR = 5  # times the range between the bounds


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each feature's lowest and highest value that counts, as `ends` (2, d).

    `passable` (2, d) marks the ends that ordinary rows pass too, as a later date or a usual placeholder does.
    `idle` (2, d) marks those far beyond which a value says nothing, and counts as an average one.
    """

    ends: Array
    passable: Array
    idle: Array

    @classmethod
    def none(cls, columns: int) -> "Bounds":
        return cls(np.outer([-np.inf, np.inf], np.ones(columns)), *np.zeros((2, 2, columns), dtype=bool))

    @classmethod
    def of(cls, X: Array, labels: Array, is_free: Array) -> "Bounds":
        """Return bounds around all of `X` (n, d) but its wild values. The features that are `is_free` (d,) get none."""
        ends = cls.none(X.shape[1]).ends
        members = class_members(labels)
        for index in np.flatnonzero(~is_free):
            ends[:, index] = _ends(X[:, index].astype(float), members)
        beyond = np.array([(ends[0] > X).sum(axis=0), (ends[1] < X).sum(axis=0)])
        return cls(ends, beyond >= _USUAL, np.zeros(ends.shape, dtype=bool))

    @classmethod
    def side_by_side(cls, parts: list["Bounds"]) -> "Bounds":
        return cls(*map(np.hstack, zip(*((part.ends, part.passable, part.idle) for part in parts))))

    def take(self, features: Array | slice) -> "Bounds":
        return Bounds(self.ends[:, features], self.passable[:, features], self.idle[:, features])

    def doubting(self, features: Array | bool) -> "Bounds":
        """Return the bounds with these `features` (d,) idle far beyond them, since they may be noise.

        At its extreme, noise would put a row so far from most others that a kernel ignored its other features.
        """
        return replace(self, idle=features & ~self.passable & np.isfinite(self.ends))

    @property
    def for_novelty(self) -> "Bounds":
        """The bounds without the ends beyond which a value is news."""
        return replace(self, ends=np.where(self.passable, self.ends, Bounds.none(self.ends.shape[1]).ends))

    def far_beyond(self, X: Array) -> Array:
        """Return a mask (n, d) of the values that are further beyond the bounds than a heavy tail would reach."""
        low, high = self.ends
        reach = np.where(low < high, _FAR * (high - low), np.inf)
        return (low - reach > X) | (high + reach < X)

    def are_idle(self, X: Array) -> Array:
        """Return a mask (n, d) of the values far beyond an idle end. One that is nearer may mark a rare class."""
        return self.far_beyond(X) & np.where(self.ends[0] > X, *self.idle)

    def clip(self, X: Array) -> Array:
        return np.clip(X, *self.ends)


def _ends(values: Array, members: list[Array]) -> tuple[float, float]:
    """Return the ends for one feature's `values` (n,), given each class's `members`.

    They lie a whole number of standard deviations from the ordinary values' mean, so that neither is a row's own value.
    A side with wild values gets one more, which keeps those apart from the rest.
    """
    low, high = _ordinary_range(values, members)
    if low == high:
        return low, high
    places = (values[(low <= values) & (values <= high)] - low) / (high - low)  # whose squares stay finite
    mean = places.mean()
    step = places.std()
    below = np.floor(mean / step) + 1 + (values.min() < low)
    above = np.floor((1 - mean) / step) + 1 + (values.max() > high)
    return low + (high - low) * (mean - below * step), low + (high - low) * (mean + above * step)


def _ordinary_range(values: Array, members: list[Array]) -> tuple[float, float]:
    """Return the least and the largest of the `values` (n,) that are not wild.

    The narrowest half of the different values is ordinary, and so is the middle half of each class, however far it lies
    from the others. The range grows from there until it meets a wide gap on both sides.
    """
    distinct = np.unique(values)
    middles = np.concatenate([_narrowest_half(distinct), *(_quartiles(np.sort(values[rows])) for rows in members)])
    first, last = np.searchsorted(distinct, [middles.min(), middles.max()])
    while True:
        reach = _WILD_GAP * (distinct[last] - distinct[first])
        reached = distinct.searchsorted(distinct[first] - reach), distinct.searchsorted(distinct[last] + reach, "right")
        if reached == (first, last + 1):
            return distinct[first], distinct[last]
        first, last = reached[0], reached[1] - 1


def _narrowest_half(distinct: Array) -> Array:
    """Return the ends of the narrowest half of these sorted values. It has two at least, if there are two."""
    span = min(max((len(distinct) - 1) // 2, 1), len(distinct) - 1)
    start = np.argmin(distinct[span:] - distinct[: len(distinct) - span])
    return distinct[[start, start + span]]


def _quartiles(ordered: Array) -> Array:
    """Return the values a quarter of the way in from each end, which from three values on are never the ends."""
    inward = max(len(ordered) // 4, int(len(ordered) > 2))
    return ordered[[inward, -1 - inward]]
