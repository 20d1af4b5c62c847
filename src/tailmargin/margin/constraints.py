"""The margin constraints `z[y]/t[y] - z[k]/t[k] >= m[y]`, on score matrices of shape (c, N)."""

import numpy as np

from tailmargin.checks import Array


class Constraints:
    def __init__(self, labels: Array, margins: Array, temperatures: Array) -> None:
        self.labels = labels
        self.margins = margins[labels]
        self.temperatures = temperatures[:, None]
        self.own = (labels, np.arange(len(labels)))
        self.shape = (len(margins), len(labels))

    def ratios(self, scores: Array) -> Array:
        """Each constraint's margin as a share of the one required; infinite at a point's own class."""
        scaled = scores / self.temperatures
        ratios = (scaled[self.own] - scaled) / self.margins
        ratios[self.own] = np.inf
        return ratios

    def project(self, scores: Array) -> Array:
        """The nearest scores that meet the constraints.

        In units of `z/t`, each point has a level: rivals above it come down to it, and its own score sits a margin
        higher. The level is the `t²`-weighted mean of what it moves. Newton's method rises to it in at most c steps.
        """
        scaled = scores / self.temperatures
        weights = self.temperatures**2
        own_weight = weights[self.labels, 0]
        level = scaled[self.own] - self.margins
        pull = own_weight * level
        weighted = scaled * weights
        scaled[self.own] = -np.inf
        moved = -1
        for _ in range(self.shape[0]):
            above = scaled > level
            if moved == (moved := int(np.count_nonzero(above))):
                break
            mask = above.astype(float)
            mean = (pull + np.einsum("kn,kn->n", weighted, mask)) / (
                own_weight + np.einsum("k,kn->n", weights[:, 0], mask)
            )
            level = np.maximum(level, mean)
        np.minimum(scaled, level, out=scaled)
        scaled[self.own] = level + self.margins
        scaled *= self.temperatures
        return scaled

    def all_tight(self) -> Array:
        """The scores of least norm that meet every constraint with equality, whatever the kernel."""
        weights = self.temperatures[:, 0] ** 2
        scaled = np.empty(self.shape)
        scaled[:] = -self.margins * (weights / weights.sum())[self.labels]
        scaled[self.own] += self.margins
        return scaled * self.temperatures

    def multipliers(self, coef: Array) -> Array:
        """Non-negative Lagrange multipliers, one a constraint, nearest to those behind `coef`."""
        multipliers = np.maximum(-coef * self.temperatures, 0)
        multipliers[self.own] = 0
        return multipliers

    def coef(self, multipliers: Array) -> Array:
        """The combination of the constraints' normals with these multipliers."""
        coef = -multipliers
        coef[self.own] = multipliers.sum(axis=0)
        return coef / self.temperatures
