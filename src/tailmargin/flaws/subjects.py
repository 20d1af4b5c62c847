"""Subjects that gave several rows each, such as customers or patients, and that show as many clusters in a class.

Each class's rows get a Ward tree, and each cut of it a silhouette. Subjects make the silhouette peak at their number,
above what rows without clusters give. Natural data has such an excess too, from skewed columns and subtypes. But its
peak is flat or at two or three clusters, and its clusters differ in spread, whereas subjects all have the same noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import cophenet, leaves_list, linkage
from scipy.linalg import eigvalsh
from scipy.spatial.distance import squareform
from scipy.special import digamma

from tailmargin.checks import Array
from tailmargin.flaws.near_copies import measured_columns, patch
from tailmargin.flaws.repeats import equal_row_ids, firsts_of
from tailmargin.geometry.neighbours import nearest_row, squared_distances
from tailmargin.geometry.scaling import WIDE
from tailmargin.margin.kernels import linear_scores
from tailmargin.sampling import class_members

_FEWEST_SUBJECTS = 4  # of some class, since two or three clusters are its subtypes
_MOST_SUBTYPES = 10  # unless some class has more clusters than this, they may still be natural
_FEWEST_ROWS = 12
_FEWEST_COLUMNS = 3  # in a plane, any bent shape is more clustered than a Gaussian
_TESTED_CLASSES = 8
_TESTED_ROWS = 400  # of a class
_CUTS = 16  # of each tree
# Evidence is the excess of the silhouette times the root of the number of rows. Chance gives about the first figure. A
# natural class whose clusters are even or prominent may reach the second, and hardly ever the third.
_CHANCE, _NATURAL, _SURE = 0.5, 1.0, 2.0
_PROMINENT = 0.2  # a silhouette that rises so much towards its peak does so on no development set
_UNEVEN = 0.1  # see `Tree.unevenness`. It is about 0 for subjects, and from 0.1 to over 1 for natural clusters
_NOISE_RANGE = (0.75, 1.5)  # in which a class's noise lies, as a multiple of that which a sample has shown
_TREE_ROWS = 2000  # the most that one tree is grown on
_PART_ROWS = 100_000  # a larger class is halved first, so that the time does not grow with the square of its size


@dataclass(frozen=True, eq=False)
class Subjects:
    """`firsts` (N,) has the position of the first row of each row's subject.

    They are `in_doubt` if they may as well be kinds of rows that new data will have too. They `overlap` if the
    largest class that shows them has no prominent peak.
    """

    firsts: Array
    in_doubt: bool
    overlap: bool


class Tree:
    """The Ward tree of some distinct `points` (n, d). Its `order` (n,) puts every cluster's rows side by side."""

    def __init__(self, points: Any) -> None:
        self.size, self.columns = points.shape
        squares = squared_distances(points).astype(float, copy=False)
        np.fill_diagonal(squares, 0)
        merges = linkage(np.sqrt(squareform(squares, checks=False)), "ward")
        self.order = leaves_list(merges)
        self.squares = squares[np.ix_(self.order, self.order)]
        self._running_distances = np.vstack([np.zeros(self.size), np.sqrt(self.squares).cumsum(axis=0)])
        heights = squareform(cophenet(merges))[self.order[:-1], self.order[1:]]
        self._splits = np.argsort(-heights, kind="stable") + 1
        # These two have an entry for each number of clusters from 1 to n - 1.
        self.next_gains = merges[::-1, 2] ** 2 / 2
        self.noises = self.next_gains[::-1].cumsum()[::-1] / np.arange(self.size - 1, 0, -1)

    def _cut(self, count: int) -> tuple[Array, Array]:
        """Return the edges (count + 1,) of so many clusters, and the cluster (n,) of each row, both in `order`."""
        edges = np.concatenate([[0], np.sort(self._splits[: count - 1]), [self.size]])
        return edges, np.repeat(np.arange(count), np.diff(edges))

    def silhouettes(self, counts: Array) -> Array:
        """Return the mean silhouette (k,) for each of these `counts` (k,) of clusters. A lone row has 0."""
        means = []
        for count in counts:
            edges, clusters = self._cut(count)
            sizes = np.diff(edges)
            to_clusters = np.diff(self._running_distances[edges], axis=0) / sizes[:, None]
            own = clusters, np.arange(self.size)
            within = to_clusters[own] * (sizes / np.maximum(sizes - 1, 1))[clusters]
            to_clusters[own] = np.inf
            between = to_clusters.min(axis=0)
            means.append(((between - within) / np.maximum(between, within + 1e-300))[sizes[clusters] > 1].sum())
        return np.array(means) / self.size

    def unevenness(self, count: int) -> float:
        """Return how much more the rows' distances from the centres of so many clusters vary than Gaussian noise's.

        It is the logarithm of the squares' mean over their geometric mean, less that of a chi-squared law.
        """
        _, clusters = self._cut(count)
        sizes = np.bincount(clusters)[clusters]
        to_members = (self.squares * (clusters[:, None] == clusters)).sum(axis=1) / sizes
        to_centre = to_members - np.bincount(clusters, to_members)[clusters] / sizes / 2
        squares = np.maximum((to_centre * sizes / np.maximum(sizes - 1, 1))[sizes > 1], 1e-300)
        return float(
            np.log(squares.mean()) - np.log(squares).mean() - np.log(self.columns / 2) + digamma(self.columns / 2)
        )

    def firsts(self, noise: float) -> Array:
        """Return one row (n,) of each row's cluster, at the best cut whose mean square within is about `noise`."""
        fewest, most = (int(np.sum(self.noises > factor * noise)) + 1 for factor in _NOISE_RANGE[::-1])
        counts = np.arange(max(fewest, 2), min(most, self.size))
        count = fewest
        if fewest > 1 and len(counts):
            sharpest = counts[np.argmin(self.next_gains[counts - 1] / (self.next_gains[counts - 2] + 1e-300))]
            counts = np.r_[_spaced(counts[0], counts[-1]), sharpest]
            count = counts[self.silhouettes(counts).argmax()]
        edges, clusters = self._cut(count)
        return self.order[edges[clusters]][self.order.argsort()]


class _Sample:
    """Some distinct classmates, `points` (n, d), and the evidence that they come from subjects."""

    def __init__(self, points: Any, label: int) -> None:
        self.points = points
        self.label = label
        self.tree = Tree(points)
        self.counts = np.union1d([2, 3, _FEWEST_SUBJECTS], _spaced(_FEWEST_SUBJECTS, 0.6 * self.tree.size))
        self.silhouettes = self.tree.silhouettes(self.counts)
        self.rise = float((self.silhouettes - np.minimum.accumulate(self.silhouettes)).max())

    @cached_property
    def excesses(self) -> Array:
        """By how much (k,) the silhouettes exceed those of a Gaussian with the same covariance."""
        squares = self.tree.squares
        if self.tree.columns < self.tree.size and not sparse.issparse(self.points):
            variances = eigvalsh(np.cov(self.points.T))
        else:
            variances = eigvalsh(squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares - squares.mean())
        gaussian = np.random.default_rng(0).normal(size=(self.tree.size, len(variances))) * np.sqrt(variances.clip(0))
        return self.silhouettes - Tree(gaussian).silhouettes(self.counts)

    @property
    def peak(self) -> int:
        """The number of clusters with the greatest excess."""
        return int(self.counts[self.excesses.argmax()])

    @property
    def unevenness(self) -> float:
        """That of the clusters at the peak, or at a finer cut, since two subjects that were joined look uneven."""
        index = max(self.excesses.argmax(), np.searchsorted(self.counts, _FEWEST_SUBJECTS))
        return min(map(self.tree.unevenness, self.counts[index : index + 3 : 2]))

    @cached_property
    def evidence(self) -> float:
        """The evidence at the peak. There is none at a few subtypes, nor in what independent columns would give.

        A few clusters that are not prominent are only the lumps of a skewed class.
        """
        scale = np.sqrt(self.tree.size)
        fewest = _FEWEST_SUBJECTS if self.rise > _PROMINENT else _MOST_SUBTYPES + 1
        excess = self.excesses.max() if self.peak >= fewest else 0.0
        if excess * scale > _CHANCE and not sparse.issparse(self.points):
            shuffled = Tree(np.random.default_rng(0).permuted(self.points, axis=0))
            excess = min(
                excess, self.silhouettes[self.excesses.argmax()] - shuffled.silhouettes(np.array([self.peak]))[0]
            )
        return float(excess * scale)

    @property
    def noise(self) -> float:
        """The mean square distance of a row from its subject's centre."""
        index = self.excesses.argmax()
        near = _spaced(*self.counts[np.clip([index - 1, index + 1], 0, len(self.counts) - 1)])
        return float(self.tree.noises[near[self.tree.silhouettes(near).argmax()] - 1])


def find_subjects(X: Any, labels: Array) -> Subjects | None:
    """Return the subjects that the rows of `X` (N, d) come from, or None if they show none.

    Once some classes show them, all are cut into clusters of the same noise, which leaves rows that lie apart alone.
    """
    if not sparse.issparse(X) and not (is_measured := measured_columns(X)).all():
        X = X[:, is_measured]  # rows share their categories by chance
    if X.shape[1] < _FEWEST_COLUMNS:
        return None
    members = class_members(labels)
    samples = _convincing(list(_samples(X, members)), X.shape[1])
    if not samples:
        return None
    samples.sort(key=lambda sample: sample.excesses.max())
    own_noises = {sample.label: sample.noise for sample in samples if sample.rise > _PROMINENT}
    noise = samples[-1].noise
    firsts = np.arange(len(labels))
    for k, rows in enumerate(members):
        firsts[rows] = rows[_clustered(X[rows], own_noises.get(k, noise))]
    shown = {sample.label for sample in samples}
    in_doubt = max(len(np.unique(firsts[members[k]])) for k in shown) <= _MOST_SUBTYPES
    return Subjects(firsts, in_doubt, overlap=max(shown, key=lambda k: len(members[k])) not in own_noises)


def _samples(X: Any, members: list[Array]) -> Iterator[_Sample]:
    """Yield samples of classes of all sizes. Of a large class, a random one shows few subjects, and a patch many."""
    by_size = [k for k in np.argsort([len(rows) for rows in members]) if len(members[k]) >= _FEWEST_ROWS]
    rng = np.random.default_rng(0)
    for index in np.unique(np.linspace(0, len(by_size) - 1, min(len(by_size), _TESTED_CLASSES)).astype(int)):
        rows = members[by_size[index]]
        chosen = [rng.permutation(rows)[:_TESTED_ROWS]]
        if len(rows) > 2 * _TESTED_ROWS:
            chosen.append(patch(X, rows, _TESTED_ROWS))
        for points in (X[each] for each in chosen):
            distinct = np.unique(equal_row_ids(points), return_index=True)[1]
            if len(distinct) >= _FEWEST_ROWS:
                yield _Sample(points[distinct], by_size[index])


def _convincing(samples: list[_Sample], columns: int) -> list[_Sample]:
    """Return the `samples` that show subjects, if one or all do so beyond doubt.

    Subjects that overlap have no prominent peak. They count only if the clusters of all classes are even in spread.
    """
    # In many dimensions subjects do not overlap, so most embeddings are spared the comparison with a Gaussian.
    if not any(columns < WIDE or sample.rise > _PROMINENT / 2 for sample in samples):
        return []
    unevenness = [sample.unevenness for sample in samples]
    are_even = np.average(unevenness, weights=[sample.tree.size for sample in samples]) < _UNEVEN
    if are_even and columns < WIDE:
        # Weak evidence is enough if the classes agree.
        of_classes = {sample.label: sample.evidence for sample in sorted(samples, key=lambda sample: sample.evidence)}
        if len(of_classes) > 1 and np.mean([*of_classes.values()]) > _CHANCE * (1 + len(of_classes) ** -0.5):
            return [sample for sample in samples if sample.evidence > _CHANCE]
    samples = [sample for sample in samples if are_even or sample.rise > _PROMINENT]
    beyond_natural = np.array([sample.evidence - _NATURAL for sample in samples])
    if max(beyond_natural.max(initial=0), beyond_natural.sum()) <= _SURE - _NATURAL:
        return []
    return [sample for sample in samples if sample.evidence > _NATURAL]


def _clustered(X: Any, noise: float) -> Array:
    """Return the first row (n,) of each row's cluster, where the mean square distance from a centre is `noise`.

    A tree is grown on a sample, the rows that are near it join its clusters, and the rest are treated in the same way.
    """
    rng = np.random.default_rng(0)
    anchors = np.arange(X.shape[0])
    waiting = [rng.permutation(anchors)]
    while waiting:
        rows = waiting.pop()
        if len(rows) > _PART_ROWS:
            along = linear_scores(X[rows], rng.normal(size=(X.shape[1], 1)))[:, 0]
            waiting += [rng.permutation(half) for half in np.array_split(rows[along.argsort()], 2)]
        elif len(rows) > 1:
            sample, others = rows[:_TREE_ROWS], rows[_TREE_ROWS:]
            anchors[sample] = sample[Tree(X[sample]).firsts(noise)]
            if len(others):
                nearest, distances = nearest_row(X[others], X[sample])
                is_near = distances**2 < 2 * _NOISE_RANGE[1] * noise
                anchors[others[is_near]] = anchors[sample[nearest[is_near]]]
                waiting.append(others[~is_near])
    return firsts_of(anchors)


def _spaced(least: float, most: float) -> Array:
    """Return numbers of clusters in this range, in about equal ratios."""
    return np.unique(np.rint(np.geomspace(least, most, _CUTS))).astype(int)
