"""Rows that are copies of each other. If a row were held out while its copy trained, its score would be too good."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tailmargin.checks import Array
from tailmargin.margin.kernels import linear_scores

_PROJECTIONS = 8
_GRID_SHIFTS = (0.17, 0.5, 0.83)  # a line of one grid may part two near rows, but rarely a line of each
_ABOVE_CHANCE = 30  # a class's equal rows are copies if they are this many times as common as chance would make them
_FEW_COPIES = 8  # a row that occurs more often, and under several labels, is a common case with an uncertain label
_LEAST_UNREPEATED = 0.5  # of a class's distinct rows: chance repeats the typical rows, and oversampling nearly all
_NO_CHANCE = 1e-15  # below which the other columns need not be read
_ROUNDS = 50  # of a fixed-point iteration


def equal_row_ids(X: Any) -> Array:
    """Return a number (n,) for each row of `X`, shared by rows that are equal or far closer than chance would put them.

    The rows are projected on a few random directions, and those that fall in one cell of a fine grid are joined.
    """
    rows, columns = X.shape
    rng = np.random.default_rng(0)
    ranges = np.ones(columns) if sparse.issparse(X) else np.subtract(X.max(axis=0), X.min(axis=0), dtype=float)
    directions = rng.normal(size=(columns, _PROJECTIONS)) / np.where(ranges > 0, ranges, np.inf)[:, None]
    projected = linear_scores(X, directions)
    # With few columns, unrelated rows lie close together, so the cells shrink with the number of rows.
    dimensions = np.clip(np.count_nonzero(ranges), 1, 4)
    cell_size = min(1e-3, 0.01 * rows ** (-1 / dimensions)) * projected.std(axis=0).mean()
    if not cell_size > 0:
        return np.zeros(rows, dtype=int)
    projected = (projected - projected[0]) / cell_size

    first_in_cell = []
    for shift in _GRID_SHIFTS:
        hashes = (np.floor(projected + shift).astype(np.int64) * rng.integers(2**62, size=_PROJECTIONS)).sum(axis=1)
        _, first, cell = np.unique(hashes, return_index=True, return_inverse=True)
        first_in_cell.append(first[cell])
    links = np.tile(np.arange(rows), len(_GRID_SHIFTS)), np.concatenate(first_in_cell)
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(rows, rows))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def positions_among(rows: Any, X: Any) -> Array:
    """Return for each of the `rows` (n, d) the position of the first row of `X` that equals it, or -1."""
    both = sparse.vstack([X, rows], format="csr") if sparse.issparse(X) else np.concatenate([X, rows])
    _, firsts, ids = np.unique(equal_row_ids(both), return_index=True, return_inverse=True)
    positions = firsts[ids[X.shape[0] :]]
    return np.where(positions < X.shape[0], positions, -1)


def has_conflicts(X: Any, labels: Array) -> bool:
    """Return whether some equal rows have different labels."""
    ids = equal_row_ids(X)
    return len(np.unique(ids * (labels.max() + 1) + labels)) > len(np.unique(ids))


def find_first_copies(X: Any, labels: Array) -> Array:
    """Return for each row (n,) the position of the first row of its class that it is a copy of, or its own.

    In a table of few distinct values rows coincide by chance, and new rows will too. Those are not copies.
    """
    ids = equal_row_ids(X)
    own_positions = np.arange(len(labels))
    # A set is the equal rows of one class.
    _, first_of_set, set_of_row, set_sizes = np.unique(
        ids * (labels.max() + 1) + labels, return_index=True, return_inverse=True, return_counts=True
    )
    if len(first_of_set) == len(labels):
        return own_positions
    counts = np.bincount(labels)
    set_labels = labels[first_of_set]
    equal_pairs = np.bincount(set_labels, set_sizes * (set_sizes - 1.0))
    rate_in_class = equal_pairs / np.maximum(counts * (counts - 1.0), 1)

    different = np.unique(ids, return_index=True)[1]
    rate_if_independent = _chance_of_equal_rows(X[different[:: max(1, len(different) // 5000)]])
    # Rows that coincide across classes are no copies, so they show the chance where the columns depend on each other.
    shares = set_sizes / counts[set_labels]
    across_classes = (np.bincount(ids[first_of_set], shares) ** 2).sum() - (shares**2).sum()
    chance = max(rate_if_independent, across_classes / (len(counts) * (len(counts) - 1)))

    are_copies = (rate_in_class > _ABOVE_CHANCE * chance)[set_labels]
    # Copies with conflicting labels raise that chance too. So where no rows should be equal, a few are always copies.
    if rate_if_independent * len(labels) ** 2 < 1:
        are_copies |= np.bincount(ids)[ids[first_of_set]] <= _FEW_COPIES

    # A class whose rows keep close to one typical row repeats itself more often than the whole table does.
    for k in np.unique(set_labels[are_copies & (set_sizes > 1)]):
        in_class = set_labels == k
        if not sparse.issparse(X) and np.mean(set_sizes[in_class] == 1) >= _LEAST_UNREPEATED:
            chance_in_class = _chance_within_class(X[first_of_set[in_class]], set_sizes[in_class])
            are_copies[in_class] &= rate_in_class[k] > _ABOVE_CHANCE * chance_in_class
    return np.where(are_copies[set_of_row], first_of_set[set_of_row], own_positions)


def first_real_copies(X: Any, labels: Array, parents: Array | None) -> Array:
    """Return `find_first_copies` among the rows that are their own `parents` (n,). Others take their parent's."""
    if parents is None:
        return find_first_copies(X, labels)
    real, positions = np.unique(parents, return_inverse=True)
    return real[find_first_copies(X[real], labels[real])[positions]]


def firsts_of(keys: Array) -> Array:
    """Return for each row (n,) the position of the first one with the same of these `keys` (n,)."""
    _, firsts, indices = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[indices]


def distinct_rows(first_copies: Array) -> Array:
    """Return the positions of the rows that are no copy of an earlier one."""
    return np.flatnonzero(first_copies == np.arange(len(first_copies)))


def column_blocks(X: Array) -> list[slice]:
    """Return the features of each column. A category's are adjacent, have two values, and are never high together."""
    is_high = X.min(axis=0) < X
    is_indicator = (is_high == (X.max(axis=0) == X)).all(axis=0)
    starts = [0]
    high_in_block = is_high[:, 0]
    for index in range(1, X.shape[1]):
        if is_indicator[index - 1 : index + 1].all() and not (high_in_block & is_high[:, index]).any():
            high_in_block = high_in_block | is_high[:, index]
        else:
            starts.append(index)
            high_in_block = is_high[:, index]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], X.shape[1]])]


def _column_values(X: Array) -> Iterator[Array]:
    """Yield each column's values (n,), numbered from 0. A category's indicators count as one column."""
    for block in column_blocks(X):
        values = X[:, block]
        if values.shape[1] > 1:
            values = (values > values.min(axis=0)) @ np.arange(1, values.shape[1] + 1)
        yield np.unique(values.ravel(), return_inverse=True)[1]


def _chance_of_equal_rows(X: Any) -> float:
    """Return the chance that two rows would be equal if the columns were independent."""
    if sparse.issparse(X):  # only whether each entry is zero counts
        filled = np.bincount(X.indices) / X.shape[0]
        return float(np.prod(1 - 2 * filled * (1 - filled)))
    chance = 1.0
    for values in _column_values(X):
        chance *= float(((np.bincount(values) / len(X)) ** 2).sum())
        if chance < _NO_CHANCE:
            break
    return chance


def _chance_within_class(distinct: Array, multiplicities: Array) -> float:
    """Return the chance that two classmates would be equal if their columns were independent.

    The class has these `distinct` rows (m, d), each so many times (m,). Only its unequal pairs are used, since copies
    cannot sway those. If a column agrees in the share `q` of them, it agrees in `chance + (1 - chance)·q` of all pairs,
    and the chance is the product of these.
    """
    equal_pairs = float(multiplicities @ multiplicities)
    unequal_pairs = float(multiplicities.sum()) ** 2 - equal_pairs
    if not unequal_pairs:
        return 0.0
    agreements = np.ones(distinct.shape[1])
    for index, values in enumerate(_column_values(distinct)):
        totals = np.bincount(values, multiplicities)
        agreements[index] = (totals @ totals - equal_pairs) / unequal_pairs
        if agreements.prod() < _NO_CHANCE:
            return 0.0
    chance = 0.0
    for _ in range(_ROUNDS):
        chance = float(np.prod(chance + (1 - chance) * agreements))
    return chance
