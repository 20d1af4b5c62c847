"""Which of a table's columns have anything to do with the task.

A kernel trusts every column alike, so one of noise blurs it, and decides the labels once its values move. But a column
that says little alone often helps beside those that it is related to. So a column is *unrelated* only if it seems
independent of the label, of the columns that bear on the label, and of what those leave unexplained.

Each test compares two *bases*: orthonormal functions (n, k) of a column or of the label, each with a mean of 0.
"""

from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, gammaincc
from scipy.stats import false_discovery_control, rankdata

from tailmargin.checks import Array
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.geometry.scaling import varying_columns
from tailmargin.sampling import capped_sample, class_means
from tailmargin.tables.kinds import CATEGORY, DATE

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns

_MOST_ROWS = 3000
_MOST_CLASSES = 500  # beyond which so many rows show too little of each
_FEWEST_ROWS = 30  # below which no test can tell a column from noise
_MOST_COLUMNS = 200  # of numbers, among which one of noise hardly counts
_MOST_CATEGORIES = 100  # the commonest of a column, which stand for it in the tests
_DEGREE = 4  # of the polynomials in a number's ranks, which see a class in its middle or at both its ends
_FEW_COLUMNS = 12  # among more, one hardly changes which rows are neighbours
_JOINT_GAIN = 4  # standard errors
_NEIGHBOURS = 3
_SIGNIFICANCE = 0.01  # of a test, or the share of false discoveries among several
_SIGNIFICANCE_BEYOND_DOUBT = 1e-6
_SIGNIFICANCE_OF_TIME = 0.001  # New rows are later than all others, so the time is never harmless.
_END = 0.1  # the share of the rows at each end of a feature
_DAYS_FOR_SEASONS = 300  # Within fewer, the month only restates the time, until it starts again.


@dataclass(frozen=True, eq=False)
class Relevance:
    """`useless` (d,) marks the features to do without. `unrelated` (k, d) marks those of each of k unrelated columns.

    These may still matter in combination, which only training can show. `weak` (d,) marks the features whose
    column may bear on the label by chance alone. `isolated` (d,) marks those of them that show no relation to any other
    column either, which is usual for noise and rare for a real measurement.
    """

    useless: Array | bool = False
    unrelated: Array = field(default_factory=lambda: np.empty((0, 0), dtype=bool))
    weak: Array | bool = False
    isolated: Array | bool = False

    @classmethod
    def of(cls, columns: "Columns", features: Array, labels: Array, is_embedded: Array) -> "Relevance":
        """Return what the `features` (N, d) of a table with these `columns` show, given the `labels` (N,).

        Those of the mask `is_embedded` (d,) are pixels or an embedding, and are not tested one by one.
        """
        is_constant = ~varying_columns(features)
        if len(labels) < _FEWEST_ROWS or labels.max() >= _MOST_CLASSES or is_embedded.all():
            return cls(is_constant)
        rows = capped_sample(labels, _MOST_ROWS, least=2)
        sample, labels = features[rows], labels[rows]
        label_basis = _basis_of_labels(labels)
        useless = is_constant | _useless_times(columns, sample, label_basis)
        tested = _columns_to_test(columns, ~(is_constant | is_embedded | columns.calendar))
        if not len(tested):
            return cls(useless)
        bases = [_Bases.of(sample[:, each], columns.indicators[each]) for each in tested]
        chances = np.array([column.chance(label_basis) for column in bases])
        is_unrelated = _unrelated(bases, chances, labels, has_others=bool((~tested.any(axis=0) & ~useless).any()))
        marks_class = np.array([has_class_at_an_end(column.points, labels) for column in bases])
        is_weak = (chances > _SIGNIFICANCE_BEYOND_DOUBT) & ~marks_class
        weak, isolated = (np.asarray(tested[each].any(axis=0)) for each in (is_weak, _isolated(bases, is_weak)))
        return cls(useless, tested[is_unrelated], weak, isolated)


@dataclass(frozen=True, eq=False)
class _Bases:
    """A column's `simple` basis, which for a number is its rank, and a `rich` one that sees more kinds of relation.

    Its `points` (n, k) show which rows are near each other in it.
    """

    points: Array
    simple: Array
    rich: Array

    @classmethod
    def of(cls, features: Array, is_indicator: Array) -> "_Bases":
        """Return those of one column's `features` (n, k)."""
        if is_indicator.all():
            basis = _basis_of_indicators(features[:, :_MOST_CATEGORIES])
            return cls(features[:, :_MOST_CATEGORIES] / np.sqrt(2), basis, basis)
        ranks = rankdata(features, axis=0) / len(features) - 0.5
        powers = [ranks**power for power in range(1, _DEGREE + 1)]
        return cls(2 * ranks, _orthonormal(ranks), _orthonormal(np.hstack(powers)))

    def chance(self, other: Array) -> float:
        """Return the p-value of the column's independence of what has the `other` basis."""
        if self.rich.shape == self.simple.shape:
            return chance_of_overlap(self.rich, other)
        return 1 - (1 - min(chance_of_overlap(self.simple, other), chance_of_overlap(self.rich, other))) ** 2


def has_class_at_an_end(ranks: Array, labels: Array) -> bool:
    """Return whether some class's mean is among the lowest or the highest of a column's `ranks` (n, k), from -1 to 1.

    A class of a few rows has no small p-value, even where it holds all the highest values.
    """
    from_middle = class_means(ranks, labels) - ranks.mean(axis=0)
    return bool((np.abs(from_middle) > 1 - 2 * _END).any())


def _isolated(columns: list[_Bases], is_weak: Array) -> Array:
    """Return a mask (k,) of the weak `columns` of numbers that are not plainly correlated with any other."""
    simple = np.hstack([column.simple for column in columns])
    owners = np.repeat(np.arange(len(columns)), [column.simple.shape[1] for column in columns])
    is_isolated = is_weak & [column.rich is not column.simple for column in columns]
    for index in np.flatnonzero(is_isolated):
        correlations = (columns[index].simple.T @ simple)[:, owners != index]
        chance = chdtrc(1, len(simple) * np.square(correlations).max(initial=0))
        is_isolated[index] = chance > _SIGNIFICANCE_BEYOND_DOUBT
    return is_isolated


def _useless_times(columns: "Columns", features: Array, label_basis: Array) -> Array:
    """Return a mask (d,) of the dates' times and months that do not plainly bear on the label."""
    useless = columns.calendar.copy()
    for time, month in np.flatnonzero(columns.calendar).reshape(-1, 2):
        for index in (time, month) if np.ptp(features[:, time]) >= _DAYS_FOR_SEASONS else (time,):
            bases = _Bases.of(features[:, [index]], np.zeros(1, dtype=bool))
            useless[index] = bases.chance(label_basis) > _SIGNIFICANCE_OF_TIME
    return useless


def _columns_to_test(columns: "Columns", is_open: Array) -> Array:
    """Return a mask (k, d) for each of k columns, of its features that are `is_open` (d,) to a test."""
    is_number = ~np.isin(columns.kinds, (CATEGORY, DATE))
    if np.count_nonzero(is_open & is_number) > _MOST_COLUMNS:
        is_open = is_open & ~is_number
    owners = np.repeat(np.arange(len(columns.used)), [len(column.indicators) for column in columns.used])
    return (np.unique(owners[is_open])[:, None] == owners) & is_open


def _unrelated(columns: list[_Bases], chances: Array, labels: Array, has_others: bool) -> Array:
    """Return a mask (k,) of the unrelated `columns`, whose `chances` (k,) are the p-values of their tests alone.

    None is, unless some bear on the label or the table `has_others`.
    """
    is_telling = false_discovery_control(chances) < _SIGNIFICANCE
    if not is_telling.any() and not has_others:
        return is_telling

    telling = [column.simple for column in compress(columns, is_telling)]
    is_unrelated = ~is_telling
    for index in np.flatnonzero(is_unrelated):
        relations = (chance_of_overlap(columns[index].simple, other) * len(telling) for other in telling)
        is_unrelated[index] = all(chance > _SIGNIFICANCE for chance in relations)

    if telling and is_unrelated.any():
        others = np.hstack([column.points for column in compress(columns, ~is_unrelated)])
        is_unrelated[is_unrelated] = ~_add_to(others, list(compress(columns, is_unrelated)), labels)

    # Many columns may each say too little to show it. Choosing among those would flatter the held-out scores.
    by_fisher = chdtrc(2 * is_unrelated.sum(), -2 * np.log(chances[is_unrelated]).sum())
    return is_unrelated & (by_fisher > _SIGNIFICANCE)


def _add_to(points: Array, columns: list[_Bases], labels: Array) -> Array:
    """Return a mask (k,) of the `columns` that bear on what the `points` (n, d) leave unexplained.

    Among few columns one may also matter only jointly, as in rings. It then brings rows nearer to their classmates.
    """
    residuals = _unexplained(points, labels)
    basis = _orthonormal(residuals)
    adds = false_discovery_control([column.chance(basis) for column in columns]) <= _SIGNIFICANCE
    if points.shape[1] + len(columns) <= _FEW_COLUMNS:
        for index in np.flatnonzero(~adds):
            joint = _unexplained(np.hstack([points, columns[index].points]), labels)
            gains = (residuals**2 - joint**2).sum(axis=1)
            adds[index] = gains.mean() > _JOINT_GAIN * gains.std() / np.sqrt(len(gains))
    return adds


def _unexplained(points: Array, labels: Array) -> Array:
    """Return how each row's label differs (n, c) from its neighbours' among the `points` (n, d)."""
    nearest = nearest_rows(points, points, _NEIGHBOURS + 1)[0]
    is_other = nearest != np.arange(len(labels))[:, None]
    residuals = np.eye(labels.max() + 1)[labels]
    for neighbours, shares in zip(nearest.T, (is_other / is_other.sum(axis=1, keepdims=True)).T):
        residuals[np.arange(len(labels)), labels[neighbours]] -= shares
    return residuals


def chance_of_overlap(first: Array, second: Array) -> float:
    """Return the chance that two bases would overlap as much if the rows of one were shuffled.

    For two sets of categories the overlap is Pearson's chi-square. Rare classes take it far from that law, so this is
    the gamma law with its exact mean and variance over all shuffles (Haldane 1940, in Dawson's form).
    """
    n = len(first)
    if not first.size or not second.size:
        return 1.0

    def moments(basis: Array) -> tuple[float, float]:
        k = basis.shape[1]
        leverages = (basis**2).sum(axis=1) + 1 / n
        return k * (n - k - 1) / (n - 1), (n * leverages @ leverages - (k + 1) ** 2) / (n - 2)

    (nu, sigma), (mu, tau) = moments(first), moments(second)
    mean = first.shape[1] * second.shape[1] * n / (n - 1)
    variance = 2 * n / (n - 3) * (nu - sigma) * (mu - tau) + n**2 / (n - 1) * sigma * tau
    if variance < 1e-9 * mean**2:  # every shuffle overlaps alike, as where each row has a category of its own
        return 1.0
    overlap = n * ((first.T @ second) ** 2).sum()
    return float(gammaincc(mean**2 / variance, overlap * mean / variance))


def _basis_of_labels(labels: Array) -> Array:
    return _basis_of_indicators(labels[:, None] == np.arange(labels.max() + 1))


def _basis_of_indicators(indicators: Array) -> Array:
    """Return the basis of indicators (n, k) of which at most one is set in a row, as Helmert's contrasts."""
    indicators = np.column_stack([indicators, ~indicators.any(axis=1)]).astype(float)
    indicators = indicators[:, indicators.any(axis=0)]
    sizes = indicators.sum(axis=0)
    before = sizes.cumsum()[:-1]
    contrasts = indicators.cumsum(axis=1)[:, :-1] / before - indicators[:, 1:] / sizes[1:]
    return contrasts / np.sqrt(1 / before + 1 / sizes[1:])


def _orthonormal(functions: Array) -> Array:
    directions, lengths, _ = np.linalg.svd(functions - functions.mean(axis=0), full_matrices=False)
    return directions[:, lengths > 1e-8]
