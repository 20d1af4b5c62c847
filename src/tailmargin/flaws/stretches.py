"""Rows in time order, where each is much like the last, and the stretches of time in which to hold them out.

The order may be that of a date, of a column of numbers or of the file. It shows in labels that come in *runs*, and in
columns that *wander*. A measurement that separates the classes also puts their labels in runs, but in one or two of
each, whereas time brings a class back in *episodes*.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import binom, rankdata

from tailmargin.checks import Array
from tailmargin.flaws.near_copies import measured_columns
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.linalg import matmul
from tailmargin.margin.kernels import squared_norms
from tailmargin.sampling import class_members

_WINDOW = 3  # rows on either side that count as close in time
_LEAST_EXCESS = 0.5  # of what chance leaves: the share of a class that must follow its neighbours in time
_SIGNIFICANCE = 1e-5  # for each class, so that a thousand classes still rarely raise a false alarm
_TRIED_ROWS = 200  # of each class
_MOST_ROWS = 5000  # of each class, among which those look for their nearest
_TRIED_CLASSES = 8
_TRIED_COLUMNS = 64
_HOURS = 24  # a column with no more values may be a part of a date, or a code
_LEAST_MEMORY = 0.4  # the share of a column's variance that the last row foretells, if the column wanders
_SURE_CORRELATION = 4.5  # in standard errors, as `_SIGNIFICANCE` asks
_PAUSE = 10  # rows of other classes that do not end an episode
_UNEVEN = 0.12  # how far the quantiles of time may lie from a line, as a share of its range. A Gaussian's lie further
_IN_STEP = 0.99  # the rank correlation with time of a column that only tells it
_LONGER_RUNS = 5  # times as long along a time stamp as along a measurement
_BACKGROUND = 2 / 3  # a class with this share of the rows is what goes on between episodes
_FEWEST_STRETCHES = 10
_FOLDS = 5
_SLOW_DRIFT = 0.3  # which features have if they forget their past within about a tenth of the time


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's `stretches` of time (N,), and a mask (d,) of the `clock`: the features that only tell the time.

    The `drift` is the share of the other features' variance that lies between the fifths of the time.
    """

    stretches: Array
    clock: Array
    drift: float


def find_timeline(X: Any, labels: Array, times: Array | None) -> Timeline | None:
    """Return the timeline of the rows `X` (N, d), or None if they do not depend on their neighbours in time.

    `times` (N,) are any dates, in days since 1970, with NaN where they are unknown.
    """
    if times is not None:
        order = _in_order_of(times)
        known = order[: np.count_nonzero(~np.isnan(times))]
        if _come_in_runs(labels[known]) or wander(X, labels, known):
            return _timeline(X, labels, order, times, _parts_of_date(X, times))
    for column in _possible_stamps(X):
        if _is_time_stamp(X, labels, column):
            return _timeline(X, labels, _in_order_of(X[:, column]), X[:, column], np.arange(X.shape[1]) == column)
    order = np.arange(len(labels))
    if wander(X, labels, order) or _resemble_their_neighbours(X, labels):
        return _timeline(X, labels, order, None, np.zeros(X.shape[1], dtype=bool))
    return None


def _timeline(X: Any, labels: Array, order: Array, times: Array | None, clock: Array) -> Timeline:
    """Return the timeline of rows in this `order` (N,), which any `times` (N,) gave. Some of the `clock` is known."""
    if not sparse.issparse(X):
        known = order if times is None else order[~np.isnan(times[order])]
        sample = X[known[:: 1 + len(known) // _MOST_ROWS]]
        clock = clock | _keep_step(sample, _come_in_episodes(labels[known]))
        if clock[np.ptp(sample, axis=0) > 0].all():  # there would be nothing to learn from
            clock = np.zeros_like(clock)
    features = X[order] if sparse.issparse(X) else X[np.ix_(order, np.flatnonzero(~clock))]
    drift = _drift(features)
    # Features that drift so slowly would be known from the next stretch, so each fold is then one block of time.
    count = _FOLDS if drift > _SLOW_DRIFT else max(_FEWEST_STRETCHES, np.sqrt(len(labels)) / 2)
    return Timeline(_stretches(features, labels[order], len(labels) / count)[order.argsort()], clock, drift)


def _drift(X: Any) -> float:
    """Return the share of the variance of the measurements `X` (N, d), in time order, that lies between its fifths."""
    if sparse.issparse(X) or not (is_measured := measured_columns(X, _HOURS)).any():
        return 0.0
    X = X[:, is_measured]
    means = np.array([block.mean(axis=0) for block in np.array_split(X, _FOLDS)])
    return float(np.mean(means.var(axis=0) / X.var(axis=0)))


def _in_order_of(times: Array) -> Array:
    """Return the order (N,) of the `times`. Rows of one time are shuffled, since the file may be sorted by class."""
    return np.lexsort((np.random.default_rng(0).random(len(times)), times))


def _possible_stamps(X: Any) -> Iterator[int]:
    """Yield the columns of many values that are spread as evenly as time, or that the file is sorted by."""
    if sparse.issparse(X) or not 1 < X.shape[1] <= 4 * _TRIED_COLUMNS:
        return
    sample = X[:: 1 + len(X) // _MOST_ROWS]
    yield from np.flatnonzero(measured_columns(X, _HOURS) & (_are_even(sample) | _are_monotone(sample))).tolist()


def _is_time_stamp(X: Array, labels: Array, column: int) -> bool:
    """Return whether the labels come in runs along a `column`, and not because it measures what sets them apart."""
    order = _in_order_of(X[:, column])
    steps = np.diff(X[order, column])
    one_of_each = labels[order][np.r_[True, steps > 0]]  # the rows of one code may well share a label
    if not _come_in_runs(one_of_each):
        return False
    usual_step = np.median(steps)
    if np.mean(np.abs(steps - usual_step) < 0.01 * usual_step) > 0.5:
        return True
    is_sorted = bool(_are_monotone(X[:, [column]])[0])
    if _come_in_episodes(one_of_each):
        return is_sorted or _stands_out(X, labels, column)
    return is_sorted and X.shape[1] > 3 and wander(X, labels, order)  # in a plane, any curved class seems to wander


def _stands_out(X: Array, labels: Array, column: int) -> bool:
    """Return whether the runs are far longer along a `column` than along most. Tight subjects give runs along all."""

    def changes(index: int) -> int:
        return int(np.count_nonzero(np.diff(labels[_in_order_of(X[:, index])])))

    others = np.delete(np.arange(X.shape[1]), column)[measured_columns(np.delete(X, column, axis=1), _HOURS)]
    return not len(others) or bool(_LONGER_RUNS * changes(column) < np.median([*map(changes, others[:_TRIED_COLUMNS])]))


def _are_even(X: Array) -> Array:
    """Return a mask (d,) of the columns whose values are spread evenly over their range."""
    values = np.sort(X, axis=0)
    line = np.linspace(values[0], values[-1], len(values))
    return np.abs(values - line).max(axis=0) < _UNEVEN * (values[-1] - values[0])


def _are_monotone(X: Array) -> Array:
    return np.asarray((X[1:] >= X[:-1]).all(axis=0) ^ (X[1:] <= X[:-1]).all(axis=0))


def _keep_step(X: Array, has_episodes: bool) -> Array:
    """Return a mask (d,) of the columns of `X`, which is in time order, that rise or fall with it and say no more.

    Unless the classes come back in episodes, one that is not spread like time may measure what sets them apart.
    """
    in_step = np.abs(_correlations(rankdata(X, axis=0), np.arange(len(X)))) > _IN_STEP
    return in_step | _are_monotone(X) if has_episodes else in_step & _are_even(X)


def _parts_of_date(X: Any, days: Array) -> Array:
    """Return a mask (d,) of the features that are these `days` (N,), their year or their month."""
    if sparse.issparse(X):
        return np.zeros(X.shape[1], dtype=bool)
    known = np.flatnonzero(~np.isnan(days))[:: 1 + len(days) // _MOST_ROWS]
    months = np.floor(days[known]).astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype(int)
    parts = days[known], months // 12, months % 12
    return np.any([_correlations(X[known], part) > _IN_STEP for part in parts], axis=0)


def _correlations(X: Array, values: Array) -> Array:
    """Return the correlation (d,) of each column with the `values` (n,), or 0 where either is constant."""
    X, values = X - X.mean(axis=0), values - values.mean()
    return values @ X / np.maximum(np.sqrt((X**2).sum(axis=0) * (values @ values)), 1e-300)


def _come_in_runs(labels: Array) -> bool:
    """Return whether a class's rows are mostly followed by classmates."""
    labels = np.unique(labels, return_inverse=True)[1]
    counts = np.bincount(labels)
    followed = np.bincount(labels[1:], labels[1:] == labels[:-1], len(counts))
    return bool(_exceeds_chance(followed, counts, counts / max(len(labels), 1)).any())


def _come_in_episodes(labels: Array) -> bool:
    """Return whether some class comes in runs even outside its two largest episodes."""
    for rows in class_members(np.unique(labels, return_inverse=True)[1]):
        episodes = np.r_[0, np.diff(rows) > _PAUSE].cumsum()
        others = rows[~np.isin(episodes, np.bincount(episodes).argsort()[-2:])]
        if len(others) and _exceeds_chance(np.sum(np.diff(others) == 1), len(others), len(rows) / len(labels)):
            return True
    return False


def wander(X: Any, labels: Array, order: Array) -> bool:
    """Return whether, in this `order`, a quarter of a class's columns stay near their last values.

    A smooth trend may only mean that the order is that of a measurement, so it counts just beside episodes.
    """
    if sparse.issparse(X) or not len(order):
        return False
    columns = np.arange(X.shape[1])[:: 1 + X.shape[1] // _TRIED_COLUMNS]
    degree = 0 if _come_in_episodes(labels[order]) else 3
    for rows in sorted(class_members(labels[order]), key=len)[-_TRIED_CLASSES:]:
        if len(rows) <= _HOURS:
            continue
        points = _without_sorted_columns(X[np.ix_(order[rows[:_MOST_ROWS]], columns)])
        ranks = rankdata(points[:, measured_columns(points, _HOURS)], axis=0)
        is_clock = np.abs(_correlations(ranks, np.arange(len(ranks)))) > _IN_STEP
        memories = _memories(ranks[:, ~is_clock], degree)
        if len(memories) and np.count_nonzero(memories > _LEAST_MEMORY) >= len(memories) / 4:
            return True
    return False


def _memories(ranks: Array, degree: int) -> Array:
    """Return the share (d,) of each column's variance that the last row foretells, beyond a trend of this `degree`.

    It compares the median step with that over a tenth of the rows, so that a few jumps between subtypes count for none.
    """
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, len(ranks)), degree + 1))[0]
    rest = ranks - matmul(trends, matmul(trends.T, ranks))
    is_sure = (rest[1:] * rest[:-1]).sum(axis=0) * np.sqrt(len(rest)) > _SURE_CORRELATION * (rest**2).sum(axis=0)
    # Equal values, as in a column that is mostly 0, would follow the trend and not each other.
    is_sure &= np.mean(ranks[1:] == ranks[:-1], axis=0) < 0.5
    rest = rest[:, is_sure]
    near, far = (np.median(np.abs(rest[lag:] - rest[:-lag]), axis=0) for lag in (1, len(rest) // _FEWEST_STRETCHES))
    memories = np.zeros(ranks.shape[1])
    memories[is_sure] = 1 - (near / np.maximum(far, 1e-9)) ** 2
    return memories


def _resemble_their_neighbours(X: Any, labels: Array) -> bool:
    """Return whether a class's rows mostly have their nearest classmate within a few rows.

    A column that the table is sorted by does not count, since it says nothing of how the rows were gathered.
    """
    for rows in class_members(labels):
        rows = rows[:_MOST_ROWS]
        tried = np.unique(np.linspace(0, len(rows) - 1, _TRIED_ROWS).astype(int))
        windows = np.searchsorted(rows, rows[tried, None] + [-_WINDOW, _WINDOW + 1])
        in_window = np.diff(windows)[:, 0] - 1
        chance = in_window.mean() / max(len(rows) - 1, 1)
        if not _exceeds_chance(np.count_nonzero(in_window), len(tried), chance):
            continue  # not even if every row that could be near one were
        points = _without_sorted_columns(X[rows])
        if not points.shape[1]:
            continue
        nearest, distances = nearest_rows(points[tried], points, 3)
        # Ties are no evidence: equal rows are another matter, and a grid is often listed in order.
        is_clear = (distances[:, 1] > 1e-6 * distances[:, 2]) & (distances[:, 1] < (1 - 1e-6) * distances[:, 2])
        is_close = np.abs(rows[nearest[:, 1]] - rows[tried]) <= _WINDOW
        if _exceeds_chance(np.count_nonzero(is_clear & is_close), len(tried), chance):
            return True
    return False


def _without_sorted_columns(X: Any) -> Any:
    """Return `X` (n, d) without the keys that it is sorted by. A later key is in order where the earlier ones tie."""
    if sparse.issparse(X):
        return X
    rises = X[1:] > X[:-1]
    falls = X[1:] < X[:-1]
    is_key = np.zeros(X.shape[1], dtype=bool)
    is_tie = np.ones(len(X) - 1, dtype=bool)
    while is_tie.mean() > 0.5:  # among fewer ties, any column may be in order by chance
        is_next_key = ~is_key & ~(rises[is_tie].any(axis=0) & falls[is_tie].any(axis=0))
        if not is_next_key.any():
            break
        is_key |= is_next_key
        is_tie = ~(rises | falls)[:, is_key].any(axis=1)
    return X.compress(~is_key, axis=1)


def _exceeds_chance(hits: Any, trials: Any, chance: Any) -> Any:
    """Return whether so many `hits` are both far more than `chance` gives, and surely more."""
    is_far_more = hits / trials > chance + _LEAST_EXCESS * (1 - chance)
    return is_far_more & (binom.sf(hits - 1, trials, chance) < _SIGNIFICANCE)


def _stretches(X: Any, labels: Array, length: float) -> Array:
    """Return a stretch (N,) for each of the rows `X` (N, d) with these `labels`, which are in time order.

    Each has about this `length`. It ends where the rows change most, as between subjects, and never within an episode.
    """
    jumps = _jumps(X)
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    if len(starts) == len(np.unique(labels)):  # The file is sorted by class, so each has a time of its own.
        ends = np.r_[starts[1:], len(labels)]
        cuts = [
            start + np.r_[0, _cuts(jumps[start:end], min(length, (end - start) / _FOLDS))]
            for start, end in zip(starts, ends)
        ]
        return np.searchsorted(np.concatenate(cuts), np.arange(len(labels)), side="right") - 1
    jumps[_within_episodes(labels)] = -np.inf
    return np.searchsorted(_cuts(jumps, length), np.arange(len(labels)), side="right")


def _jumps(X: Any) -> Array:
    """Return how much the rows change at each one (N,), from the few before it to it and the next few."""
    count = X.shape[0]
    offsets = np.arange(-_WINDOW, _WINDOW)
    differences = sparse.diags_array(np.sign(offsets + 0.5), offsets=offsets, shape=(count, count))
    jumps = squared_norms(differences @ X)
    jumps[:_WINDOW] = jumps[-_WINDOW:] = 0
    return jumps


def _within_episodes(labels: Array) -> Array:
    """Return a mask (N,) of the rows that continue an episode. One that would fill most of a fold may be parted."""
    counts = np.bincount(labels)
    if counts.max() >= _BACKGROUND * len(labels):
        rows = np.flatnonzero(labels != counts.argmax())
        is_first = np.r_[True, np.diff(rows) > _PAUSE]
    else:
        rows = np.arange(len(labels))
        is_first = np.r_[True, labels[1:] != labels[:-1]]
    within = np.zeros(len(labels), dtype=bool)
    for first, last in zip(rows[is_first], rows[np.roll(is_first, -1)]):
        within[first + 1 : last + 1] = last - first < len(labels) / _FOLDS
    return within


def _cuts(jumps: Array, length: float) -> Array:
    """Return the positions of the largest of the `jumps` (n,) about every `length` rows, where any is finite."""
    edges = np.unique(np.ceil(np.arange(length / 2, len(jumps) - length / 4, length)).astype(int))
    cuts = np.array([start + jumps[start:end].argmax() for start, end in pairwise(edges)], dtype=int)
    return cuts[np.isfinite(jumps[cuts])]
