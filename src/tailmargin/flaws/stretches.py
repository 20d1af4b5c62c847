"""Rows in time order, where each is much like the last, and the stretches of time in which to hold them out."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import binom

from tailmargin.checks import Array
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.sampling import class_members

_WINDOW = 3  # rows on either side that count as close in time
_LEAST_EXCESS = 0.5  # of what chance leaves: the share of a class that must follow its neighbours in time
_SIGNIFICANCE = 1e-5  # for each class, so that a thousand classes still rarely raise a false alarm
_TRIED_ROWS = 200  # of each class
_MOST_ROWS = 5000  # of each class, among which those look for their nearest
_FEWEST_STRETCHES = 10


def find_stretches(X: Any, labels: Array, times: Array | None) -> Array | None:
    """Return each row's stretch of time (N,), or None if the rows `X` (N, d) do not depend on their neighbours in time.

    The order is that of the `times` (N,) if there are any, and the labels come in runs in that order. A model can then
    tell a row's class by its time alone. Otherwise it is the order of the rows, if they resemble their neighbours.
    """
    if times is not None:
        order = np.argsort(times, kind="stable")
        if _come_in_runs(labels, times):
            return _stretches(labels[order])[np.argsort(order)]
    return _stretches(labels) if _resemble_their_neighbours(X, labels) else None


def _come_in_runs(labels: Array, times: Array) -> bool:
    """Return whether a class's rows are mostly followed in time by classmates. A time of NaN is unknown."""
    is_known = ~np.isnan(times)
    labels = np.unique(labels[is_known], return_inverse=True)[1]
    times = times[is_known]
    # Rows of one time, such as a day, are shuffled, since the file may be sorted by class.
    labels = labels[np.lexsort((np.random.default_rng(0).random(len(times)), times))]
    counts = np.bincount(labels)
    followed = np.bincount(labels[1:], labels[1:] == labels[:-1], len(counts))
    return bool(_exceeds_chance(followed, counts, counts / len(labels)).any())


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


def _stretches(labels: Array) -> Array:
    """Return a stretch (N,) for each of these `labels`, which are in time order.

    The stretches are about equally long, and both longer and more numerous with more rows. A run of one label that is
    shorter than a stretch, such as one fault, is never parted.
    """
    length = len(labels) / max(_FEWEST_STRETCHES, np.sqrt(len(labels)) / 2)
    positions = np.arange(len(labels))
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    runs = np.searchsorted(starts, positions, side="right") - 1
    is_short = np.bincount(runs)[runs] < length
    return np.unique(np.where(is_short, starts[runs], positions) // length, return_inverse=True)[1]
