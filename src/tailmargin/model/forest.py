"""Decision trees as plain arrays, which score rows without scikit-learn."""

from dataclasses import dataclass, replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.linalg import blocks

SMOOTHING = 0.05  # keeps the logarithm of a class that no tree votes for within reach of an offset


def log_shares(shares: Array) -> Array:
    """Return the scores (n, c) for the trees' mean class shares (n, c)."""
    return np.log(shares + SMOOTHING)


@dataclass(frozen=True, eq=False)
class Forest:
    """All trees' nodes in one table. A row goes from a node to `children[node, x[feature[node]] > threshold[node]]`.

    Attributes
    ----------
    roots : (trees,) each tree's first node.
    feature, threshold : (nodes,) what each node tests. A leaf has a `feature` of -1.
    children : (nodes, 2). For a leaf, they hold its row of `leaves`.
    leaves : (leaves, c) the class shares in each leaf.
    weight : what the scores are multiplied by.
    """

    roots: Array
    feature: Array
    threshold: Array
    children: Array
    leaves: Array
    weight: float = 1.0

    def __call__(self, X: Array) -> Array:
        """Return the scores (n, c) of the rows `X` (n, d)."""
        shares = np.empty((len(X), self.leaves.shape[1]))
        for part in blocks(len(X), 1000):
            values = np.clip(X[part], -1e30, 1e30).astype(np.float32)  # as scikit-learn's trees see them
            shares[part] = self.leaves[self._leaves_reached(values)].mean(axis=1)
        return self.weight * log_shares(shares)

    def _leaves_reached(self, values: Array) -> Array:
        """Return the row of `leaves` (n, trees) at which each of the rows `values` (n, d) ends in each tree."""
        nodes = np.tile(self.roots, len(values))
        rows = np.repeat(np.arange(len(values)), len(self.roots))
        moving = np.flatnonzero(self.feature[nodes] >= 0)
        while len(moving):
            current = nodes[moving]
            goes_right = values[rows[moving], self.feature[current]] > self.threshold[current]
            nodes[moving] = self.children[current, goes_right.astype(int)]
            moving = moving[self.feature[nodes[moving]] >= 0]
        return self.children[nodes, 0].reshape(len(values), len(self.roots))

    def without_features(self, dropped: Array, values: Array) -> "Forest":
        """Return the forest on the other features, for rows that have these `values` (d,) in the `dropped` (d,)."""
        is_settled = (self.feature >= 0) & dropped[self.feature]
        goes_right = values.astype(np.float32)[self.feature] > self.threshold
        children = np.where(goes_right, self.children[:, 1], self.children[:, 0])
        renumbered = np.maximum(np.cumsum(~dropped) - 1, 0)[self.feature]
        return replace(
            self,
            feature=np.where(self.feature < 0, -1, renumbered).astype(self.feature.dtype),
            threshold=np.where(is_settled, 0.0, self.threshold),
            children=np.where(is_settled[:, None], children[:, None], self.children),
        )

    def is_sound(self, features: int, classes: int) -> bool:
        """Return whether every row of so many `features` reaches a leaf, as it does unless the arrays are damaged."""
        is_inner = self.feature >= 0
        nodes = np.arange(len(self.feature))
        return bool(
            self.leaves.shape == ((~is_inner).sum(), classes)
            and self.threshold.shape == nodes.shape
            and self.feature.max() < features
            and max(self.roots.max(), self.children.max()) < len(nodes)
            and (self.children[is_inner] > nodes[is_inner, None]).all()
            and self.children[~is_inner].max() < len(self.leaves)
        )
