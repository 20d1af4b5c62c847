"""Scores that are independent up to a common shift: each probability is a one-dimensional integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.theory.gaussian.scores import Scores

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_TAIL_DEVIATIONS = 6  # The grid covers at least this many standard deviations on each side of a score's mean.


@dataclass(frozen=True, eq=False)
class IndependentScores:
    """Score `k` is `N(base[k], deviation[k]²)`, raised by `lift[k]` for a point of class `k`."""

    base: Array
    lift: Array
    deviation: Array

    @classmethod
    def nearest(cls, scores: Scores) -> "IndependentScores":
        """Return the least-squares fit to the means and pairwise variances of `scores`, for three classes or more."""
        c = len(scores.mean)
        # Fit `pair_variance[k, l] = variance[k] + variance[l]`.
        pair_variance = scores.pair_variance - np.eye(c)
        variance = (pair_variance.sum(axis=1) - pair_variance.sum() / (2 * c - 2)) / (c - 2)
        smallest_pair_variance = np.where(np.eye(c), np.inf, pair_variance).min(axis=1)
        deviation = np.sqrt(np.maximum(variance, 1e-8 * smallest_pair_variance))
        # Fit `mean[y, k] = shift[y] + base[k]` off the diagonal. The shift changes no comparison, so it is dropped.
        off_diagonal = scores.mean * (1 - np.eye(c))
        row_sums = off_diagonal.sum(axis=1)
        column_sums = off_diagonal.sum(axis=0) - off_diagonal.sum() / (c - 1)
        shift = ((c - 1) * row_sums + column_sums) / (c * (c - 2))
        base = ((c - 1) * column_sums + row_sums) / (c * (c - 2))
        lift = np.diag(scores.mean) - shift - base
        return cls(base, lift, deviation)

    def matches(self, scores: Scores) -> bool:
        """Return whether the differences between these scores have the means and variances of those in `scores`."""
        c = len(self.base)
        variance = self.deviation**2
        mean_residual = scores.mean - self.base - np.diag(self.lift)
        mean_misfit = (mean_residual - np.diag(mean_residual)[:, None]) / np.sqrt(scores.pair_variance)
        variance_misfit = ((variance[:, None] + variance) / scores.pair_variance - 1) * (1 - np.eye(c))
        return bool(max(np.abs(mean_misfit).max(), np.abs(variance_misfit).max()) < 1e-5)

    def confusion(self) -> Array:
        """Return the confusion matrix (c, c).

        Each entry integrates the winner's density against the others' distribution functions, on one grid for all.
        """
        x, weights = self._grid()
        deviation = self.deviation[:, None]
        # Row k standardises the grid for score k, at a point of another class and at one of its own.
        z_rival = np.maximum((x - self.base[:, None]) / deviation, -40)
        z_own = np.maximum((x - (self.base + self.lift)[:, None]) / deviation, -40)
        log_cdf = log_ndtr(z_rival)
        log_cdf_of_others = log_cdf.sum(axis=0) - log_cdf
        weights = weights / (np.sqrt(2 * np.pi) * deviation)
        # Row y of `all_below` has every score below x in class y. The winner's density then replaces its own factor.
        all_below = np.exp(log_cdf_of_others + log_ndtr(z_own))
        density_over_cdf = np.exp(-(z_rival**2) / 2 - log_cdf) * weights
        confusion = matmul(all_below, density_over_cdf.T)
        recalls = (np.exp(log_cdf_of_others - z_own**2 / 2) * weights).sum(axis=1)
        np.fill_diagonal(confusion, recalls)
        return confusion

    def _grid(self) -> tuple[Array, Array]:
        """Return the nodes and weights of Gauss-Legendre panels no wider than the deviation of any score near them.

        Edges are multiples of powers of two, so that a thousand classes share a few hundred.
        """
        centres = np.append(self.base, self.base + self.lift)
        deviations = np.tile(self.deviation, 2)
        widths = 2.0 ** np.floor(np.log2(deviations))
        # A panel may be only half a deviation wide, so it takes twice as many to cover the tails.
        steps = np.arange(-2 * _TAIL_DEVIATIONS, 2 * _TAIL_DEVIATIONS + 1)
        edges = np.unique((np.round(centres / widths) + steps[:, None]) * widths)
        # Whatever the true class, the runner-up's score is above this.
        floor = np.sort(self.base - _TAIL_DEVIATIONS * self.deviation)[-2]
        first_edge = max(np.searchsorted(edges, floor) - 1, 0)
        edges = edges[first_edge:]
        half_widths = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + half_widths * (1 + _NODES)
        weights = half_widths * _WEIGHTS
        return nodes.ravel(), weights.ravel()
