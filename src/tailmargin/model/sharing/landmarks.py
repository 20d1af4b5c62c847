"""An RBF machine on landmarks that are no training rows, and that scores nearly as the one on the rows does.

The landmarks are means of clusters of rows, and for each class a pair on either side of its mean. A pair stands for the
slope that the means miss, which in many dimensions is most of what they miss. In few dimensions, made-up points around
the means fill the gaps between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.flaws.repeats import equal_row_ids
from tailmargin.geometry.microaggregation import Clusters, scaled_rows, weighted_means
from tailmargin.linalg import Cholesky, gram, matmul, product
from tailmargin.margin.distances import Distances
from tailmargin.margin.kernels import Kernel, squared_norms
from tailmargin.model.scorer import Scorer
from tailmargin.unlabelled.sample import stacked

_NORM_WEIGHT = 0.5  # of the difference's norm in the kernel's space, beside its squares at the rows
_REACH = 0.3  # from a class's mean to each landmark of its pair, in widths
_MOST_MADE_UP = 200  # which help only if there are at least two for each dimension
_HALVED_ROWS = 1000  # Up to so many rows in all, halving them again is cheap and takes noise out of the changes.
_MOST_HALVINGS = 4
_JITTER = 1e-6  # of the kernel's diagonal, for landmarks that nearly coincide


@dataclass(frozen=True, eq=False)
class Sample:
    """Scaled rows as `points` (n, d), with their `labels` (n,) and their `clusters`, if there are enough for any."""

    points: Any
    labels: Array
    clusters: Clusters | None

    def halves(self, rng: np.random.Generator) -> Array:
        return np.zeros(len(self.labels), dtype=int) if self.clusters is None else self.clusters.halves(rng)


@dataclass(frozen=True, eq=False)
class _Machine:
    """The function `kernel(x, points) @ weights + bias`, with `points` (m, d), `weights` (m, c) and `bias` (c,)."""

    points: Any
    weights: Array
    bias: Array


class Imitation:
    """Imitates the RBF machine of a `scorer`. The `samples` are of its training rows, and then of any others.

    `matrix` is the kernel matrix of the machine's points, if that is at hand.
    """

    def __init__(
        self, scorer: Scorer, samples: list[Sample], rng: np.random.Generator, matrix: Array | None = None
    ) -> None:
        assert scorer.kernel is not None and scorer.kernel.width is not None
        self._scorer = scorer
        self._width = scorer.kernel.width
        self._samples = samples
        self._rng = rng
        self._matrix = matrix
        self._rows = stacked(*(sample.points for sample in samples))
        self._count = count = self._rows.shape[0]

        # The points are the samples' rows, followed by those of the machine's that are in no sample.
        both = stacked(self._rows, scorer.kernel.points)
        ids = equal_row_ids(both)
        in_machine = np.full(len(ids), -1)
        in_machine[ids[count:]] = np.arange(len(ids) - count)
        self._in_machine = in_machine[ids[:count]]  # each row's position among the machine's points, or -1
        firsts = np.unique(ids, return_index=True)[1]
        kept = np.union1d(np.arange(count), firsts)
        self._places = np.searchsorted(kept, firsts[ids[count:]])  # of the machine's points among ours
        self._points = both[kept]
        self._weights = np.zeros((len(kept), len(scorer.bias)))
        np.add.at(self._weights, self._places, scorer.weights)
        self._dtype = np.float32 if Distances(self._points).suits(self._width) else np.float64

    def scorer(self) -> Scorer:
        """Return the scorer with the landmarks in place of its points."""
        scores = self._scores_of_halves[:2].sum(axis=0)
        machine = self._imitation(self._weights, scores, np.ones(self._count, dtype=bool))
        kernel = Kernel(machine.points, self._width)
        return replace(self._scorer, kernel=kernel, weights=machine.weights, bias=self._scorer.bias + machine.bias)

    def changes(self) -> Array:
        """Return what the imitation would add to the first sample's scores (n, c), had it not seen those rows.

        The machine is a sum over its rows. So half of that sum is imitated with half of each cluster, and the change
        is measured on the other half, and doubled. A kernel of low rank is no such sum, and gets no change.
        """
        changes = np.zeros((self._count, self._weights.shape[1]))
        if (self._in_machine >= 0).all() and self._samples[0].clusters is not None:
            for half, scores in zip(self._halves, self._scores_of_halves):
                machine = self._imitation(self._weights * half[:, None], scores, half[: self._count])
                unseen = np.flatnonzero(~half[: self._count])
                imitated = product(self._kernel(self._rows[unseen], machine.points), machine.weights) + machine.bias
                changes[unseen] += 2 * (imitated - scores[unseen])
        return changes[: len(self._samples[0].labels)] / (len(self._halves) / 2)

    @cached_property
    def _halves(self) -> list[Array]:
        """Masks of half of the points, each followed by the other half. Few rows are halved several times."""
        halves = []
        for _ in range(int(np.clip(_HALVED_ROWS // self._count, 1, _MOST_HALVINGS))):
            sides = np.arange(len(self._weights)) % 2
            sides[: self._count] = np.concatenate([sample.halves(self._rng) for sample in self._samples])
            halves += [sides == 0, sides == 1]
        return halves

    @cached_property
    def _scores_of_halves(self) -> Array:
        """The rows' scores (h, n, c) from the points in each of the h halves."""
        if self._matrix is not None and (self._in_machine >= 0).all():
            weights = np.hstack([self._scorer.weights * half[self._places, None] for half in self._halves])
            scores = matmul(self._matrix, weights.astype(self._matrix.dtype))[self._in_machine]
        else:
            weights = np.hstack([self._weights * half[:, None] for half in self._halves])
            scores = Kernel(self._points, self._width, self._dtype).scores(self._rows, weights.astype(self._dtype))
        return np.array(np.hsplit(scores, len(self._halves)), dtype=float)

    def _imitation(self, weights: Array, scores: Array, is_seen: Array) -> _Machine:
        """Return the imitation of the machine with these `weights`, from the rows that are seen and their `scores`."""
        seen = np.flatnonzero(is_seen)
        used = np.r_[seen, np.setdiff1d(np.flatnonzero(weights.any(axis=1)), seen)]
        points = self._points[used].astype(self._dtype, copy=False)
        weights = weights[used]
        means = self._means(is_seen)
        to_means = self._kernel(points, means)
        pairs = self._pairs(points, weights, means, to_means)
        landmarks = stacked(means, pairs)
        values = np.hstack([to_means, self._kernel(points, pairs)], dtype=float)

        # Least squares at the rows, plus the norm of the difference, which holds it where there are no rows.
        mean_values = values[: len(seen)].mean(axis=0)
        centred = values[: len(seen)] - mean_values
        normal = gram(centred.T) + _NORM_WEIGHT * Kernel(landmarks, self._width).train()
        targets = matmul(scores[seen].T, centred) + _NORM_WEIGHT * matmul(weights.T, values)
        coef = Cholesky(normal, _JITTER).solve(targets).T
        return _Machine(landmarks, coef, scores[seen].mean(axis=0) - mean_values @ coef)

    def _means(self, is_seen: Array) -> Any:
        """Return the clusters' means (m, d) over the rows that are seen, and in few dimensions the made-up points."""
        parts = []
        start = 0
        for sample in self._samples:
            rows = np.flatnonzero(is_seen[start : start + len(sample.labels)])
            start += len(sample.labels)
            if sample.clusters is not None:
                clusters = sample.clusters.of_rows[rows]
                means = weighted_means(sample.points[rows], clusters, sample.clusters.weights[rows])
                parts += [means, self._made_up(means, sample.points[rows], clusters)]
        return stacked(*parts) if parts else weighted_means(self._rows, np.zeros(self._count, dtype=int), is_seen * 1.0)

    def _made_up(self, means: Any, points: Any, clusters: Array) -> Any:
        """Return points (k, d) around the `means`, with the spread that each feature has within all the `clusters`."""
        if sparse.issparse(points) or np.count_nonzero(used := self._scorer.scaling.used) > _MOST_MADE_UP / 2:
            return means[:0]
        centres = means[self._rng.permutation(min(_MOST_MADE_UP, len(points))) % len(means)]
        noise = np.zeros(centres.shape)
        noise[:, used] = self._rng.normal(size=(len(centres), used.sum()))
        return centres + (points - means[clusters]).std(axis=0) * noise

    def _pairs(self, points: Any, weights: Array, means: Any, to_means: Array) -> Any:
        """Return two landmarks for each class (2c, d), along the gradient that the `means` miss at its centre."""
        centres = self._centres(means)
        pulls = (weights * self._kernel(points, centres)).T.astype(self._dtype)
        residuals = points - means[to_means.argmax(axis=1)]
        gradients = sparse.csr_array(pulls) @ residuals if sparse.issparse(points) else matmul(pulls, residuals)
        steps = scaled_rows(gradients, _REACH * self._width / np.sqrt(squared_norms(gradients)).clip(1e-30))
        return stacked(centres + steps, centres - steps)

    def _centres(self, means: Any) -> Any:
        """Return the mean (c, d) of each class's clusters' `means`. A class with none of its own gets that of all."""
        sample = self._samples[0]
        shares = np.zeros((self._weights.shape[1], means.shape[0]))
        if clusters := sample.clusters:
            np.add.at(shares, (sample.labels, clusters.of_rows), clusters.is_own)
        shares[~shares.any(axis=1)] = 1
        return sparse.csr_array(shares / shares.sum(axis=1, keepdims=True)) @ means

    def _kernel(self, points: Any, landmarks: Any) -> Array:
        return np.concatenate(list(Kernel(landmarks, self._width, self._dtype).test_blocks(points)))
