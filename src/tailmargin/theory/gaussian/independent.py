"""Scores that are independent up to a common shift: each probability is a one-dimensional integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.theory.gaussian.scores import Scores

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_REACH = 6


@dataclass(frozen=True, eq=False)
class IndependentScores:
    """Score `k` is `N(base[k], deviation[k]²)`, raised by `lift[k]` for a point of class `k`."""

    base: Array
    lift: Array
    deviation: Array

    @classmethod
    def nearest(cls, scores: Scores) -> "IndependentScores":
        """The least-squares fit to the pairwise variances and the means, for three classes or more."""
        c = len(scores.mean)
        pairs = scores.pair_variance - np.eye(c)
        variance = (pairs.sum(axis=1) - pairs.sum() / (2 * c - 2)) / (c - 2)
        closest = np.where(np.eye(c), np.inf, pairs).min(axis=1)
        others = scores.mean * (1 - np.eye(c))
        rows, columns = others.sum(axis=1), others.sum(axis=0) - others.sum() / (c - 1)
        shift, base = ((c - 1) * rows + columns) / (c * (c - 2)), ((c - 1) * columns + rows) / (c * (c - 2))
        return cls(base, np.diag(scores.mean) - shift - base, np.sqrt(np.maximum(variance, 1e-8 * closest)))

    def matches(self, scores: Scores) -> bool:
        c, variance = len(self.base), self.deviation**2
        mean_misfit = scores.mean - self.base - np.diag(self.lift)
        mean_misfit = (mean_misfit - np.diag(mean_misfit)[:, None]) / np.sqrt(scores.pair_variance)
        variance_misfit = ((variance[:, None] + variance) / scores.pair_variance - 1) * (1 - np.eye(c))
        return bool(max(np.abs(mean_misfit).max(), np.abs(variance_misfit).max()) < 1e-5)

    def confusion(self) -> Array:
        """Integrate the winner's density against the others' distribution functions, on one grid for all entries."""
        x, weights = self._grid()
        deviation = self.deviation[:, None]
        rival = np.maximum((x - self.base[:, None]) / deviation, -40)
        own = np.maximum((x - (self.base + self.lift)[:, None]) / deviation, -40)
        log_below = log_ndtr(rival)
        log_others = log_below.sum(axis=0) - log_below
        weights = weights / (np.sqrt(2 * np.pi) * deviation)
        confusion = matmul(np.exp(log_others + log_ndtr(own)), (np.exp(-(rival**2) / 2 - log_below) * weights).T)
        np.fill_diagonal(confusion, (np.exp(log_others - own**2 / 2) * weights).sum(axis=1))
        return confusion

    def _grid(self) -> tuple[Array, Array]:
        """Gauss-Legendre panels no wider than the deviation of any score near them.

        Edges are multiples of powers of two, so that a thousand classes share a few hundred.
        """
        centres, deviations = np.append(self.base, self.base + self.lift), np.tile(self.deviation, 2)
        widths = 2.0 ** np.floor(np.log2(deviations))
        edges = np.unique((np.round(centres / widths) + np.arange(-2 * _REACH, 2 * _REACH + 1)[:, None]) * widths)
        # Whatever the true class, the runner-up's score is above this.
        floor = np.sort(self.base - _REACH * self.deviation)[-2]
        edges = edges[max(np.searchsorted(edges, floor) - 1, 0) :]
        halves = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
