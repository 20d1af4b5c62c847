"""The margin constraints `z[y]/t[y] - z[k]/t[k] >= m[y]`, on score matrices of shape (c, N)."""

import numpy as np

from tailmargin.checks import Array


class Constraints:
    """The constraints on N points with `labels`, given each class's margin and temperature.

    The attribute `margins` (N,) holds each point's margin, and `temperatures` is a column (c, 1). `own` indexes each
    point's score for its own class. The other classes are the point's rivals.
    """

    def __init__(self, labels: Array, margins: Array, temperatures: Array) -> None:
        self.labels = labels
        self.margins = margins[labels]
        self.temperatures = temperatures[:, None]
        self.own = (labels, np.arange(len(labels)))
        self.shape = (len(margins), len(labels))

    def ratios(self, scores: Array) -> Array:
        """Return each constraint's margin as a fraction of the one required (c, N), infinite at a point's own class."""
        scaled = scores / self.temperatures
        ratios = (scaled[self.own] - scaled) / self.margins
        ratios[self.own] = np.inf
        return ratios

    def project(self, scores: Array) -> Array:
        """Return the nearest scores (c, N) that meet the constraints.

        In units of `z/t`, each point has a threshold: rivals above it come down to it, and its own score sits a margin
        higher. The threshold is the `t²`-weighted mean of the scores that it moves, with the margin taken off the
        point's own. Newton's method rises to it in at most c steps.
        """
        scaled = scores / self.temperatures
        weights = self.temperatures**2
        own_weight = weights[self.labels, 0]
        threshold = scaled[self.own] - self.margins
        own_weighted = own_weight * threshold
        weighted = scaled * weights
        scaled[self.own] = -np.inf
        previous_count = -1
        for _ in range(self.shape[0]):
            above = scaled > threshold
            count = int(np.count_nonzero(above))
            if count == previous_count:
                break
            previous_count = count
            mask = above.astype(float)
            weighted_sum = own_weighted + np.einsum("kn,kn->n", weighted, mask)
            total_weight = own_weight + np.einsum("k,kn->n", weights[:, 0], mask)
            threshold = np.maximum(threshold, weighted_sum / total_weight)
        np.minimum(scaled, threshold, out=scaled)
        scaled[self.own] = threshold + self.margins
        scaled *= self.temperatures
        return scaled

    def all_tight(self) -> Array:
        """Return the scores (c, N) of least norm that meet every constraint with equality, whatever the kernel."""
        weights = self.temperatures[:, 0] ** 2
        scaled = np.empty(self.shape)
        scaled[:] = -self.margins * (weights / weights.sum())[self.labels]
        scaled[self.own] += self.margins
        return scaled * self.temperatures

    def multipliers(self, coef: Array) -> Array:
        """Return the non-negative Lagrange multipliers (c, N), one a constraint, nearest to those behind `coef`."""
        multipliers = np.maximum(-coef * self.temperatures, 0)
        multipliers[self.own] = 0
        return multipliers

    def coef(self, multipliers: Array) -> Array:
        """Return the coefficients (c, N) of the constraints' normals combined with these multipliers."""
        coef = -multipliers
        coef[self.own] = multipliers.sum(axis=0)
        return coef / self.temperatures
