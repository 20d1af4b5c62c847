"""Randomised trees, whose scores are added to the kernel's on tables, where they suit thresholds and heavy tails."""

from dataclasses import dataclass, replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.sampling import capped

MOST_CLASSES = 40
_TREES = 100
_MOST_ROWS = 4000  # for one tree
_SOFTENING = 0.05


@dataclass(frozen=True, eq=False)
class Forest:
    """All trees' nodes in one table. A row goes to `children[node, x[feature[node]] > threshold[node]]`.

    A leaf has a `feature` of -1, and its first child is its row of `leaves`. The scores are
    `weight·log(0.05 + the leaves' mean)`.
    """

    roots: Array
    feature: Array
    threshold: Array
    children: Array
    leaves: Array
    weight: float = 1.0

    def __call__(self, X: Array) -> Array:
        shares = np.empty((len(X), self.leaves.shape[1]))
        for part in blocks(len(X), 1000):
            values = np.clip(X[part], -1e30, 1e30).astype(np.float32)  # as scikit-learn's trees see them
            nodes, rows = np.tile(self.roots, len(values)), np.repeat(np.arange(len(values)), len(self.roots))
            moving = np.flatnonzero(self.feature[nodes] >= 0)
            while len(moving):
                at = nodes[moving]
                nodes[moving] = at = self.children[
                    at, (values[rows[moving], self.feature[at]] > self.threshold[at]).astype(int)
                ]
                moving = moving[self.feature[at] >= 0]
            shares[part] = self.leaves[self.children[nodes, 0]].reshape(len(values), len(self.roots), -1).mean(axis=1)
        return self.weight * np.log(shares + _SOFTENING)

    def fits(self, features: int, classes: int) -> bool:
        """Whether every row reaches a leaf, as it does unless the arrays are damaged."""
        inner, nodes = self.feature >= 0, np.arange(len(self.feature))
        return bool(
            self.leaves.shape == ((~inner).sum(), classes)
            and self.threshold.shape == nodes.shape
            and self.feature.max() < features
            and max(self.roots.max(), self.children.max()) < len(nodes)
            and (self.children[inner] > nodes[inner, None]).all()
            and self.children[~inner].max() < len(self.leaves)
        )

    def weighted(self, weight: float) -> "Forest":
        return replace(self, weight=weight)


def grow(X: Array, labels: Array, groups: Array | None, seed: int) -> tuple[Forest, Array]:
    """The forest, and each row's scores from the trees that saw neither it nor its group.

    Each tree draws its rows halfway between the class sizes and equal ones, and weights make up the rest.
    """
    from sklearn.tree import ExtraTreeClassifier  # scikit-learn takes a second to import

    X, counts, rng = np.ascontiguousarray(X, dtype=np.float32), np.bincount(labels), np.random.default_rng(seed)
    sizes = capped(np.ceil(np.sqrt(counts * float(counts.min()))).astype(int), _MOST_ROWS)
    members = [np.flatnonzero(labels == k) for k in range(len(counts))]
    # A row that every tree saw is given equal shares.
    totals, votes = np.full((len(X), len(counts)), 1e-9 / len(counts)), np.full(len(X), 1e-9)
    tried, trees = int(max(X.shape[1] ** 0.5, min(X.shape[1] / 2, 50))), []
    for _ in range(_TREES):
        spared = np.zeros(len(X), dtype=bool) if groups is None else (rng.random(groups.max() + 1) < 0.25)[groups]
        pools = [rows if groups is None or spared[rows].all() else rows[~spared[rows]] for rows in members]
        bag = np.concatenate([rng.choice(pool, size) for pool, size in zip(pools, sizes)])
        tree = ExtraTreeClassifier(max_features=tried, min_samples_leaf=2, random_state=int(rng.integers(2**31)))
        trees.append(tree.fit(X[bag], labels[bag], sample_weight=1 / sizes[labels[bag]]).tree_)
        units = np.arange(len(X)) if groups is None else groups
        unseen = np.bincount(units[bag], minlength=units.max() + 1)[units] == 0
        totals += tree.predict_proba(X, check_input=False) * unseen[:, None]
        votes += unseen
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = np.concatenate(
        [np.column_stack([tree.children_left, tree.children_right]) + root for tree, root in zip(trees, roots)]
    )
    feature = np.concatenate([np.where(tree.children_left < 0, -1, tree.feature) for tree in trees])
    children[feature < 0] = np.arange((feature < 0).sum())[:, None]
    leaves = np.concatenate([tree.value[tree.children_left < 0, 0] for tree in trees]).astype(np.float32)
    forest = Forest(
        roots,
        feature.astype(np.int32),
        np.concatenate([tree.threshold for tree in trees]),
        children.astype(np.int32),
        leaves,
    )
    return forest, np.log(totals / votes[:, None] + _SOFTENING)
