"""Any covariance, for few classes: Genz's separation of variables on fixed Sobol points."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.theory.gaussian.scores import Scores

_REPLICATES = 8  # independently scrambled sequences, whose spread gives the standard error
_MAX_POINTS = 2**16


@lru_cache(maxsize=32)
def _sobol(dim: int, points: int) -> Array:
    """Return Sobol points of shape (dim, replicates, points). A longer run begins with the points of a shorter one."""
    from scipy.stats import qmc

    return np.stack([qmc.Sobol(dim, rng=seed).random(points).T for seed in range(_REPLICATES)], axis=1)


class Orthants:
    """The events that class `winners[j]` has the top score at a point of class `truths[j]`.

    Each is an orthant of the winner's c - 1 leads over its rivals. `order` (events, c - 1) lists the rivals in the
    order of integration. `gaps` holds the mean leads in standard deviations, and `lower` the Cholesky factors of the
    leads' correlations.
    """

    def __init__(self, scores: Scores, truths: Array, winners: Array, order: Array | None = None) -> None:
        event = np.arange(len(truths))[:, None]
        winner = winners[:, None]
        deviations = np.sqrt(scores.pair_variance[winners])
        gaps = (scores.mean[truths, winners][:, None] - scores.mean[truths]) / deviations
        gaps[event, winner] = np.inf  # The winner sorts last, and is cut from its own rivals.
        if order is None:
            # The tightest comparison first leaves the least variance to the quadrature.
            order = np.argsort(gaps, axis=1, kind="stable")[:, :-1]
        self.order = order
        self.gaps = gaps[event, order]
        deviations = deviations[event, order]
        # Cov(z_w - z_k, z_w - z_l) = C[k, l] - (C[w, k] - C[w, w]/2) - (C[w, l] - C[w, w]/2).
        covariance = scores.covariance
        winner_terms = covariance[winner, order] - covariance[winner, winner] / 2
        rival_covariance = covariance[order[:, :, None], order[:, None, :]]
        lead_covariance = rival_covariance - winner_terms[:, :, None] - winner_terms[:, None, :]
        self.lower = _cholesky(lead_covariance / deviations[:, :, None] / deviations[:, None, :])

    def estimate(self, points: int) -> Array:
        """Return each event's probability from a fixed number of points.

        For a fixed `order`, the result is a smooth function of the scores.
        """
        events, dim = self.gaps.shape
        uniforms = _sobol(dim, points)[:, 0]
        return self._integrand(np.arange(events), uniforms).mean(axis=1)

    def probabilities(self, tolerance: Array) -> Array:
        """Return each event's probability, doubling the points until its `tolerance` is four standard errors."""
        events, dim = self.gaps.shape
        means = np.zeros((events, _REPLICATES))
        # An event is no likelier than its tightest comparison, so the negligible ones stay at zero.
        pending = np.flatnonzero(ndtr(self.gaps.min(axis=1)) > 1e-9)
        points_used = 0
        points = 64
        while len(pending) and points <= _MAX_POINTS:
            uniforms = _sobol(dim, points)[:, :, points_used:].reshape(dim, -1)
            for part in blocks(len(pending), max(1, 2**14 // uniforms.shape[1])):
                rows = pending[part]
                new_sums = self._integrand(rows, uniforms).reshape(len(rows), _REPLICATES, -1).sum(axis=2)
                means[rows] = (means[rows] * points_used + new_sums) / points
            standard_error = means[pending].std(axis=1, ddof=1) / np.sqrt(_REPLICATES)
            # A few points can all miss a thin failure region; the pairwise probabilities reveal that there is one.
            missed_mass = np.minimum(ndtr(-self.gaps[pending, 1:]).sum(axis=1), means[pending].mean(axis=1))
            standard_error = np.maximum(standard_error, np.minimum(missed_mass, 0.01 / points))
            pending = pending[4 * standard_error > tolerance[pending]]
            points_used = points
            points *= 2
        return means.mean(axis=1)

    def _integrand(self, rows: Array, uniforms: Array) -> Array:
        """Return Genz's integrand (len(rows), n) for the events `rows`, at the points `uniforms` (c - 1, n).

        It is the product of each comparison's probability, conditional on a draw that wins the earlier comparisons.
        """
        gaps = self.gaps[rows]
        lower = self.lower[rows]
        dim = gaps.shape[1]
        normals = np.empty((len(rows), dim - 1, uniforms.shape[1]))
        conditional = ndtr(gaps[:, :1])
        product = conditional
        for j in range(1, dim):
            normals[:, j - 1] = ndtri(np.maximum(uniforms[j - 1] * conditional, 1e-300))
            shift = np.einsum("ek,ekn->en", lower[:, j, :j], normals[:, :j])
            conditional = ndtr((gaps[:, j, None] - shift) / lower[:, j, j, None])
            product = product * conditional
        return product


def _cholesky(correlations: Array) -> Array:
    """Return the lower Cholesky factors of a stack of correlation matrices.

    Slack constraints can make the scores linearly dependent, so a little independent noise is added.
    """
    identity = np.eye(correlations.shape[1])
    try:
        return np.linalg.cholesky(correlations + 1e-11 * identity)
    except np.linalg.LinAlgError:
        jitter = 1e-9 - 2 * np.linalg.eigvalsh(correlations).min()
        return np.linalg.cholesky(correlations + jitter * identity)
