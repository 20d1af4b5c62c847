"""The range within which a feature's values count. One beyond it counts as an extreme value, and no more."""

from dataclasses import dataclass, replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.sampling import class_members

_WILD_GAP = 2  # times the range of all nearer values, beyond which a value is wild
_USUAL = 5  # cells beyond a bound, from which they are a part of the data
_FAR = 5  # times the range between the bounds
_BODY = 3  # standard deviations from the mean, within which a value is never in a tail
_TAIL = 0.01  # the largest share of the rows in a tail
_TAIL_ROWS = 2  # which it may hold however few there are


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each feature's lowest and highest value that counts, as `ends` (2, d).

    `passable` (2, d) marks the ends that ordinary rows pass too, as a later date or a usual placeholder does.
    Outside the `heeded` (2, d) range a value counts as an average one. That is finite for features that may be noise,
    since far out one would put a row so far from all others that a kernel ignored its other features.
    With `shows_news`, a value beyond an end that is not passable stays as it is.
    """

    ends: Array
    passable: Array
    heeded: Array
    shows_news: bool = False

    @classmethod
    def none(cls, columns: int) -> "Bounds":
        return cls(_endless(columns), np.zeros((2, columns), dtype=bool), _endless(columns))

    @classmethod
    def of(cls, X: Array, labels: Array, is_free: Array) -> "Bounds":
        """Return bounds around all of `X` (n, d) but its wild values. The features that are `is_free` (d,) get none."""
        ends = _endless(X.shape[1])
        members = class_members(labels)
        for index in np.flatnonzero(~is_free):
            ends[:, index] = _ends(X[:, index].astype(float), members)
        return cls(ends, _beyond(ends, X).sum(axis=1) >= _USUAL, _endless(X.shape[1]))

    @classmethod
    def side_by_side(cls, parts: list["Bounds"]) -> "Bounds":
        ends = np.hstack([part.ends for part in parts])
        passable = np.hstack([part.passable for part in parts])
        heeded = np.hstack([part.heeded for part in parts])
        return cls(ends, passable, heeded)

    def take(self, features: Array | slice) -> "Bounds":
        return Bounds(self.ends[:, features], self.passable[:, features], self.heeded[:, features], self.shows_news)

    def doubting(self, features: Array | bool) -> "Bounds":
        """Return the bounds that do not heed these `features` (d,) `far_beyond` an end, unless that is passable."""
        return replace(self, heeded=np.where(features & ~self.passable, self._far_ends, self.heeded))

    def without_tails(self, X: Array, features: Array) -> "Bounds":
        """Return the bounds that heed doubted `features` (d,) only where the training rows `X` (n, d) are not sparse.

        The range ends a whole number of standard deviations from the mean, so that neither end is a row's own value.
        """
        is_doubted = np.isfinite(self.heeded) & features
        doubted = is_doubted.any(axis=0)
        if not doubted.any():
            return self
        low, high = self.ends[:, doubted]
        places = np.sort((self.clip(X)[:, doubted] - low) / (high - low), axis=0)  # whose squares stay finite
        tail = max(int(_TAIL * len(X)), _TAIL_ROWS)
        mean = places.mean(axis=0)
        step = places.std(axis=0)
        steps = np.maximum(np.floor(np.abs(places[[tail, -1 - tail]] - mean) / step) + 1, _BODY)
        body = self.ends.copy()
        body[:, doubted] = low + (high - low) * np.clip(mean + [[-1], [1]] * steps * step, 0, 1)
        return replace(self, heeded=np.where(is_doubted, body, self.heeded))

    def far_beyond(self, X: Array) -> Array:
        """Return a mask (n, d) of the values that are further beyond the bounds than a heavy tail would reach."""
        return np.asarray(_beyond(self._far_ends, X).any(axis=0))

    @property
    def _far_ends(self) -> Array:
        low, high = self.ends
        reach = np.where(low < high, _FAR * (high - low), np.inf)
        return np.array([low - reach, high + reach])

    def clip(self, X: Array) -> Array:
        return np.clip(X, *self.ends)

    def counted(self, X: Array, average: Array) -> Array:
        """Return the values `X` (n, d) as they count, given the `average` (d,) ones."""
        counted = self.clip(X)
        if np.isfinite(self.heeded).any():
            counted = np.where(_beyond(self.heeded, X).any(axis=0), average, counted)
        if self.shows_news:
            is_news = _beyond(self.ends, X) & ~self.passable[:, None]
            counted = np.where(is_news.any(axis=0), X, counted)
        return counted


def _endless(columns: int) -> Array:
    return np.outer([-np.inf, np.inf], np.ones(columns))


def _beyond(ends: Array, X: Array) -> Array:
    """Return masks (2, n, d) of the values `X` (n, d) that are below and above the `ends` (2, d)."""
    return np.array([ends[0] > X, ends[1] < X])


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
