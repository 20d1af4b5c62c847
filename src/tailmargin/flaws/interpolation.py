"""Rows that were made up between two classmates, as SMOTE makes them. They are no evidence, and vouch for their ends.

Each column is measured in units of its precision, so that rounding moves a row less than one unit off its line. Real
rows lie on lines too: on a grid, in a plane, or where one column is a multiple of another. But there as many rows miss
a line narrowly, the other classes are alike, and the lines do not meet at their ends.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.flaws.near_copies import FEW_VALUES, measured_columns
from tailmargin.flaws.repeats import distinct_rows, firsts_of
from tailmargin.geometry.neighbours import nearest_row, nearest_rows
from tailmargin.linalg import blocks
from tailmargin.margin.kernels import linear_scores
from tailmargin.sampling import class_members

_TRIED_CLASSES = 8  # of the largest, which oversampling has filled
_TRIED_ROWS = (16, 200)  # of each class, at first and if any of those lies on a line
_FEWEST_ROWS = 12
_MOST_ROWS = 20_000  # of a class, among which those look for their ends
_NEIGHBOURS = 40
_COLUMNS = 16  # a line is one in any columns, so a few serve
_FEW_COLUMNS = 3
_PRECISION = 3e-6  # of a column's largest value, which allows for single precision and for six digits in a file
_MOST_MISS = 0.7  # the root mean square of the columns' distances from a line. Rounding gives 0.4, and cutting off 0.6
_NEAR_MISS = 4  # times that distance
_LEAST_ARM = 8  # times that distance, from a row to either end. Any row lies roughly between two that are nearer
_EXACT_ARM = 1000  # no natural line is so fine
_LEAST_SURPRISE = 1000  # the positions beside a line that the precision tells apart, of which chance would take any
_LEAST_SHARE = 0.1  # of a class's rows
_LEAST_MEETING = 0.52  # lines for each end. Those that never meet have 0.5
_MOST_PARALLEL = 0.9  # the share of the lines' squared directions that one may hold
_FIRST_POOL = 2000  # the rows among which ends are sought at first


@dataclass(frozen=True, eq=False)
class _Lines:
    """For each of n rows, the longest line between two others that it lies on, or else the nearest.

    `ends` (n, 2) are their positions. The row's distance from the line, `misses` (n,), and that from the nearer end,
    `arms` (n,), are in multiples of what rounding allows.
    """

    ends: Array
    misses: Array
    arms: Array

    @property
    def hits(self) -> Array:
        return self.misses <= 1


class _Class:
    """The distinct rows of a class's `X`, as `points` (n, d) and as a few columns in `units` (n, k) of their precision.

    `positions` has each given row's among the distinct ones, and `firsts` (n,) the reverse.
    """

    def __init__(self, X: Any) -> None:
        if sparse.issparse(X) and X.shape[1] <= 4 * _COLUMNS:
            X = X.toarray()
        projected = linear_scores(X, np.random.default_rng(0).normal(size=(X.shape[1], _COLUMNS)))
        self.firsts, self.positions = np.unique(firsts_of(projected[:, 0]), return_inverse=True)
        self.points = X[self.firsts]
        self.size = len(self.firsts)
        if sparse.issparse(X):
            few = projected[self.firsts]
        else:
            changing = np.argsort(-np.count_nonzero(np.diff(X[-_FIRST_POOL:], axis=0), axis=0))[: 4 * _COLUMNS]
            few = self.points[:, changing].astype(float)
            sums = (np.random.default_rng(0).normal(size=(self.size, 1)) * few).sum(axis=0)
            few = few[:, distinct_rows(firsts_of(sums))]  # equal columns, as a grey image's channels are, count once
            few_values = min(FEW_VALUES, self.size // 4)  # a small class has too few rows to show many
            few = few[:, measured_columns(few, few_values)][:, :_COLUMNS]
        self.units = few / _precisions(few) / _MOST_MISS

    def lines(self, rows: Array, pool: Array, least_arm: float = _LEAST_ARM) -> _Lines:
        """Return the lines of the `rows` through their neighbours in the `pool`, with arms of at least this length."""
        neighbours = self._neighbours(rows, pool, are_crowded=least_arm == _LEAST_ARM)
        found = []
        for block in blocks(len(rows), 1024):
            steps = (self.units[neighbours[block]] - self.units[rows[block], None]) / np.sqrt(self.units.shape[1])
            products = steps @ steps.transpose(0, 2, 1)
            squares = np.einsum("nkk->nk", products)
            first, second = squares[:, :, None], squares[:, None, :]
            lengths = np.maximum(first + second - 2 * products, 1e-300)
            misses = np.sqrt(np.maximum(first * second - products**2, 0) / lengths)
            arms = (np.minimum(first, second) - products) / np.sqrt(lengths)
            misses[(arms <= least_arm) | (lengths < _NEAR_MISS**2)] = np.inf
            longest_hit_first = np.where(misses <= 1, -lengths, misses).reshape(len(steps), -1)
            best = np.divmod(longest_hit_first.argmin(axis=1), neighbours.shape[1])
            each = np.arange(len(steps))
            ends = np.column_stack([neighbours[block][each, end] for end in best])
            extents = np.log(np.maximum(np.abs(self.units[ends[:, 0]] - self.units[ends[:, 1]]), 1))
            is_fine = extents.sum(axis=1) - extents.max(axis=1) > np.log(_LEAST_SURPRISE)
            if sparse.issparse(self.points):  # whose projection hides that a line runs along a column or two
                is_fine &= np.diff((self.points[ends[:, 0]] - self.points[ends[:, 1]]).indptr) > _FEW_COLUMNS
            found.append((ends, np.where(is_fine, misses[each, *best], np.inf), arms[each, *best]))
        return _Lines(*map(np.concatenate, zip(*found)))

    def _neighbours(self, rows: Array, pool: Array, are_crowded: bool) -> Array:
        """Return the nearest (n, k) in the `pool`. A crowded line's are too near, so half come from a thinner one."""
        pools = (
            [pool, pool[:: len(pool) // (2 * _NEIGHBOURS)]] if are_crowded and len(pool) > 4 * _NEIGHBOURS else [pool]
        )
        count = min(_NEIGHBOURS // len(pools), len(pool))
        return np.hstack([each[nearest_rows(self.points[rows], self.points[each], count)[0]] for each in pools])

    def probe(self, is_suspected: bool = False) -> _Lines | None:
        """Return the lines of a few rows, or None if there are too few rows or columns for lines to mean anything."""
        if self.units.shape[1] < 2 or self.size < _FEWEST_ROWS:
            return None
        rows = np.random.default_rng(0).permutation(self.size)[:_MOST_ROWS]
        lines = self.lines(rows[: _TRIED_ROWS[0]], rows)
        return self.lines(rows[: _TRIED_ROWS[1]], rows) if is_suspected or lines.hits.any() else lines

    def real_rows(self) -> Array:
        """Return the positions of the rows that are left when those between others are taken out, again and again."""
        kept = np.arange(self.size)
        pool_size = _FIRST_POOL
        while True:
            hits = self.lines(kept, kept[:pool_size]).hits  # oversampling adds its rows at the end
            if pool_size >= len(kept) and not hits.any():
                return self._without_stubs(kept)
            if hits.mean() < 0.25:
                pool_size *= 4
            kept = kept[~hits]

    def _without_stubs(self, kept: Array) -> Array:
        """Return the rows `kept`, less those next to an end. Of two that may each be the end, the earlier stays."""
        while True:
            lines = self.lines(kept, kept, least_arm=1e-3)
            is_kept = np.isin(np.arange(self.size), kept)
            for row, ends in zip(kept[lines.hits][::-1], lines.ends[lines.hits][::-1]):
                is_kept[row] = not is_kept[ends].all()
            if is_kept.sum() == len(kept):
                return kept
            kept = np.flatnonzero(is_kept)

    def parents(self, real: Array) -> Array:
        """Return for each given row its own position if it is among the distinct `real` ones, or else the nearest's."""
        nearest = real[nearest_row(self.points, self.points[real])[0]][self.positions]
        return np.where(np.isin(self.positions, real), np.arange(len(nearest)), self.firsts[nearest])

    def lines_meet(self, real: Array) -> bool:
        """Return whether the lines between the `real` rows, on which the others lie, meet at an angle."""
        made_up = np.setdiff1d(np.arange(self.size), real)
        if not len(made_up):
            return False
        lines = self.lines(made_up[:_MOST_ROWS], real)
        pairs = np.unique(np.sort(lines.ends[lines.hits], axis=1), axis=0)
        if len(pairs) <= max(2, _LEAST_MEETING * len(np.unique(pairs))):
            return False
        directions = (self.units[pairs[:, 0]] - self.units[pairs[:, 1]]) / (self.units.std(axis=0) + 1e-300)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return bool(np.linalg.norm(directions, 2) ** 2 < _MOST_PARALLEL * len(pairs))


def _precisions(X: Array) -> Array:
    """Return the step (d,) to which each column of `X` (n, d) was rounded, or else the precision of its numbers."""
    precisions = _PRECISION * np.abs(X).max(axis=0, initial=1e-100)
    sample = X[:: 1 + len(X) // _FIRST_POOL]
    for step in 10.0 ** np.arange(-6, 1):
        is_rounded = (np.abs(sample / step - np.rint(sample / step)) < 0.05).all(axis=0)
        precisions = np.maximum(precisions, step * is_rounded)
    # A rounded column that was then scaled still has gaps that are whole multiples of the smallest.
    for index, column in enumerate(sample.T):
        gaps = np.diff(np.unique(column))
        gaps = np.sort(gaps[gaps > _PRECISION * np.abs(column).max()])[:_COLUMNS]
        if len(gaps) and np.mean(np.abs(gaps / gaps[0] - np.rint(gaps / gaps[0])) < 0.05) > 0.8:
            precisions[index] = max(precisions[index], gaps[0])
    return precisions


def find_parents(X: Any, labels: Array) -> Array | None:
    """Return for each row of `X` (N, d) its own position, or if it is made up that of the nearest real classmate.

    It is None if all rows are real. The features must be as they were given, since scaling hides their precision.
    """
    members = class_members(labels)
    by_size = [k for k in np.argsort([-len(rows) for rows in members]) if len(members[k]) >= _FEWEST_ROWS]
    probes: dict[int, _Lines | None] = {}
    for k in by_size:
        if len(probes) == _TRIED_CLASSES and not any(map(_are_made_up, probes.values())):
            return None
        probes[k] = _Class(X[members[k]]).probe()
    largest_real = max((len(members[k]) for k, lines in probes.items() if _are_real(lines)), default=0)

    parents = np.arange(len(labels))
    others = list(by_size)
    for k, lines in probes.items():
        if lines is None or not _are_made_up(lines):
            continue
        rows = members[k]
        if 2 * largest_real >= len(rows) or np.median(lines.arms[lines.hits]) > _EXACT_ARM:
            classmates = _Class(X[rows])
            if classmates.lines_meet(real := classmates.real_rows()):
                parents[rows] = rows[classmates.parents(real)]
                others.remove(k)
    if len(others) == len(by_size):
        return None
    # Once the table is known to be oversampled, a few rows on lines are enough for another class.
    for rows in (members[k] for k in others):
        classmates = _Class(X[rows])
        if _are_made_up(classmates.probe(is_suspected=True), least_share=0):
            parents[rows] = rows[classmates.parents(classmates.real_rows())]
    return parents


def _are_made_up(lines: _Lines | None, least_share: float = _LEAST_SHARE) -> bool:
    """Return whether over the `least_share` of the rows lie on these `lines`, and few miss one narrowly."""
    if lines is None:
        return False
    near_misses = np.count_nonzero(~lines.hits & (lines.misses < _NEAR_MISS))
    return bool(lines.hits.mean() > least_share and 4 * near_misses <= lines.hits.sum())


def _are_real(lines: _Lines | None) -> bool:
    return lines is None or bool(lines.hits.mean() <= _LEAST_SHARE)
