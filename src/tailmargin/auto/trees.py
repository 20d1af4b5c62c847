"""Randomised trees, whose scores are added to the kernel's on tables, where they suit thresholds and heavy tails."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.task import Progress
from tailmargin.model.forest import Forest, log_shares
from tailmargin.sampling import capped, class_members

_MOST_CLASSES = 40
_TREES = 100
_MOST_ROWS = 4000  # for one tree
_GROUPS_LEFT_OUT = 0.25  # the share of the groups that each tree does not draw from
_SHARE = 0.5  # the trees' scores are given the same spread as the kernel's


@dataclass(frozen=True, eq=False)
class Blend:
    """A kernel's scores plus those of a `forest`, which have this `share` of the spread, and the sum's `assessment`."""

    share: float
    forest: Forest | None
    assessment: Assessment


def blend_with_trees(tuner: Tuner, kernel: Assessment, progress: Progress) -> Blend:
    """Return a `kernel` on the tuner's rows with trees, unless they are no table or it is clearly better alone."""
    kernel_alone = Blend(0.0, None, kernel)
    held_out = kernel_alone.assessment.held_out
    suits_trees = tuner.tabular and len(held_out.counts) <= _MOST_CLASSES and not sparse.issparse(tuner.points)
    if not suits_trees or held_out.uninformative:
        return kernel_alone

    progress("growing trees")
    forest, tree_scores = grow_forest(tuner.points, tuner.labels, tuner.groups, tuner.options.seed)
    weight = held_out.spread / HeldOutScores.of(tree_scores, tuner.labels).spread
    summed = replace(kernel_alone.assessment, held_out=held_out.with_scores(held_out.scores + weight * tree_scores))
    if kernel_alone.assessment.clearly_beats(summed):
        return kernel_alone
    return Blend(_SHARE, replace(forest, weight=weight), summed)


def grow_forest(X: Array, labels: Array, groups: Array | None, seed: int) -> tuple[Forest, Array]:
    """Return a forest on the features `X` (N, d), and each row's out-of-bag scores (N, c).

    A row's scores come from the trees that saw neither it nor its group. Each tree draws from each class the geometric
    mean of its size and the smallest class's, and weights make up the rest of the imbalance.
    """
    from sklearn.tree import ExtraTreeClassifier  # scikit-learn takes a second to import

    features = np.flatnonzero(np.ptp(X, axis=0)) if np.ptp(X, axis=0).any() else np.arange(X.shape[1])
    X = np.ascontiguousarray(X[:, features], dtype=np.float32)
    counts = np.bincount(labels)
    rng = np.random.default_rng(seed)
    bag_sizes = capped(np.ceil(np.sqrt(counts * float(counts.min()))).astype(int), _MOST_ROWS)
    members = class_members(labels)
    features_per_split = int(max(X.shape[1] ** 0.5, min(X.shape[1] / 2, 50)))
    group_of_row = np.arange(len(X)) if groups is None else groups

    # The tiny start gives equal shares to a row that every tree saw.
    votes = np.full(len(X), 1e-9)
    summed_shares = np.full((len(X), len(counts)), 1e-9 / len(counts))
    trees = []
    for _ in range(_TREES):
        bag = _draw_bag(members, bag_sizes, groups, rng)
        tree = ExtraTreeClassifier(
            max_features=features_per_split, min_samples_leaf=2, random_state=int(rng.integers(2**31))
        )
        rows = np.asfortranarray(X[bag])  # A split scans columns, which is three times as fast so in a wide table.
        tree.fit(rows, labels[bag], sample_weight=1 / bag_sizes[labels[bag]])
        trees.append(tree.tree_)
        drawn_from_group = np.bincount(group_of_row[bag], minlength=group_of_row.max() + 1)
        out_of_bag = drawn_from_group[group_of_row] == 0
        summed_shares += tree.predict_proba(X, check_input=False) * out_of_bag[:, None]
        votes += out_of_bag
    return _as_forest(trees, features), log_shares(summed_shares / votes[:, None])


def _draw_bag(members: list[Array], sizes: Array, groups: Array | None, rng: np.random.Generator) -> Array:
    """Return the positions of one tree's rows: `sizes[k]` of each class's `members`, drawn with replacement.

    Some whole groups are set aside first, since otherwise a large group would be in every bag. A class that would be
    left with no rows keeps them all.
    """
    if groups is not None:
        set_aside = (rng.random(groups.max() + 1) < _GROUPS_LEFT_OUT)[groups]
        members = [rows if set_aside[rows].all() else rows[~set_aside[rows]] for rows in members]
    return np.concatenate([rng.choice(rows, size) for rows, size in zip(members, sizes)])


def _as_forest(trees: list[Any], features: Array) -> Forest:
    """Return the `tree_` structures of scikit-learn as one table of nodes. They saw only these `features`."""
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = np.concatenate(
        [np.column_stack([tree.children_left, tree.children_right]) + root for tree, root in zip(trees, roots)]
    )
    is_leaf = np.concatenate([tree.children_left < 0 for tree in trees])
    # A leaf has no children, so it holds its row of `leaves` in their place.
    children[is_leaf] = np.arange(is_leaf.sum())[:, None]
    split_features = features[np.concatenate([tree.feature for tree in trees]).clip(0)]
    return Forest(
        roots=roots,
        feature=np.where(is_leaf, -1, split_features).astype(np.int32),
        threshold=np.concatenate([tree.threshold for tree in trees]),
        children=children.astype(np.int32),
        leaves=np.concatenate([tree.value[:, 0] for tree in trees])[is_leaf].astype(np.float32),
    )
