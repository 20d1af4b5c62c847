"""Any covariance, for few classes: Genz's separation of variables on fixed Sobol points."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.theory.gaussian.scores import Scores

_REPLICATES = 8
_MOST_POINTS = 2**16


@lru_cache(maxsize=32)
def _sobol(dim: int, points: int) -> Array:
    """(dim, replicates, points). Longer runs extend shorter ones."""
    from scipy.stats import qmc

    return np.stack([qmc.Sobol(dim, rng=seed).random(points).T for seed in range(_REPLICATES)], axis=1)


class Orthants:
    """The events that class `winners[j]` has the top score at a point of class `truths[j]`."""

    def __init__(self, scores: Scores, truths: Array, winners: Array, order: Array | None = None) -> None:
        index, w = np.arange(len(truths))[:, None], winners[:, None]
        deviations = np.sqrt(scores.pair_variance[winners])
        gaps = (scores.mean[truths, winners][:, None] - scores.mean[truths]) / deviations
        gaps[index, w] = np.inf
        # The tightest comparison first leaves the least variance to the quadrature.
        self.order = rivals = np.argsort(gaps, axis=1, kind="stable")[:, :-1] if order is None else order
        self.gaps, deviations = gaps[index, rivals], deviations[index, rivals]
        cov = scores.covariance
        shared = cov[w, rivals] - cov[w, w] / 2
        differences = cov[rivals[:, :, None], rivals[:, None, :]] - shared[:, :, None] - shared[:, None, :]
        self.lower = _cholesky(differences / deviations[:, :, None] / deviations[:, None, :])

    def estimate(self, points: int) -> Array:
        """From a fixed number of points, so that it is smooth in the scores for a fixed `order`."""
        return self._integrand(np.arange(len(self.gaps)), _sobol(self.gaps.shape[1], points)[:, 0]).mean(axis=1)

    def probabilities(self, tolerance: Array) -> Array:
        """Double the points until `tolerance` is four standard errors."""
        events, dim = self.gaps.shape
        means = np.zeros((events, _REPLICATES))
        pending = np.flatnonzero(ndtr(self.gaps.min(axis=1)) > 1e-9)
        used, points = 0, 64
        while len(pending) and points <= _MOST_POINTS:
            uniforms = _sobol(dim, points)[:, :, used:].reshape(dim, -1)
            for part in blocks(len(pending), max(1, 2**14 // uniforms.shape[1])):
                rows = pending[part]
                fresh = self._integrand(rows, uniforms).reshape(len(rows), _REPLICATES, -1).sum(axis=2)
                means[rows] = (means[rows] * used + fresh) / points
            error = means[pending].std(axis=1, ddof=1) / np.sqrt(_REPLICATES)
            # A few points can all miss a thin failure region; the pairwise probabilities reveal that there is one.
            unseen = np.minimum(ndtr(-self.gaps[pending, 1:]).sum(axis=1), means[pending].mean(axis=1))
            error = np.maximum(error, np.minimum(unseen, 0.01 / points))
            pending = pending[4 * error > tolerance[pending]]
            used, points = points, 2 * points
        return means.mean(axis=1)

    def _integrand(self, rows: Array, uniforms: Array) -> Array:
        gaps, lower = self.gaps[rows], self.lower[rows]
        dim = gaps.shape[1]
        normals = np.empty((len(rows), dim - 1, uniforms.shape[1]))
        mass = product = ndtr(gaps[:, :1])
        for j in range(1, dim):
            normals[:, j - 1] = ndtri(np.maximum(uniforms[j - 1] * mass, 1e-300))
            shift = np.einsum("ek,ekn->en", lower[:, j, :j], normals[:, :j])
            mass = ndtr((gaps[:, j, None] - shift) / lower[:, j, j, None])
            product = product * mass
        return product


def _cholesky(correlations: Array) -> Array:
    """Slack constraints can make the scores linearly dependent, so a little independent noise is added."""
    identity = np.eye(correlations.shape[1])
    try:
        return np.linalg.cholesky(correlations + 1e-11 * identity)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(correlations + (1e-9 - 2 * np.linalg.eigvalsh(correlations).min()) * identity)
