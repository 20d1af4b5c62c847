"""Cross-validation folds that keep each group's rows together, and the held-out scores that they give."""

import warnings

import numpy as np

from tailmargin.checks import Array
from tailmargin.flaws.grouping import groups_per_class
from tailmargin.held_out.scores import HeldOutScores

_FOLDS = 5
_MOST_SEARCHED_GROUPS = 2000  # beyond which scikit-learn's search is slow, and chance balances the folds as well
_FOLD_BIAS = 0.05  # folds train on a part of the data, so the final model's leads are this much better than theirs


def group_folds(labels: Array, groups: Array, seed: int, count: int = _FOLDS) -> Array:
    """Return each row's fold (N,), given its class and its group (N,), which are both numbered from 0.

    The fold is -1, which is never left out, for a class that would lie in one fold alone and so vanish with it.
    """
    group_count = groups.max() + 1
    if count <= group_count <= _MOST_SEARCHED_GROUPS and np.bincount(labels).max() >= count:
        return _sparing_lone_classes(labels, _stratified_folds(labels, groups, seed, count))
    return dealt_folds(labels, groups, seed, count)


def _sparing_lone_classes(labels: Array, folds: Array) -> Array:
    """Return the `folds` (N,) with -1 for each class that lies in one alone, and the others numbered afresh."""
    can_be_left_out = groups_per_class(labels, folds)[labels] > 1
    folds[can_be_left_out] = np.unique(folds[can_be_left_out], return_inverse=True)[1]
    return np.where(can_be_left_out, folds, -1)


def _stratified_folds(labels: Array, groups: Array, seed: int, count: int) -> Array:
    """Return the folds (N,) that scikit-learn finds, which spread every class as evenly as the groups allow."""
    from sklearn.model_selection import StratifiedGroupKFold  # scikit-learn takes a second to import

    folds = np.empty(len(labels), dtype=int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes with fewer rows than folds
        splits = StratifiedGroupKFold(count, shuffle=True, random_state=seed).split(labels, labels, groups)
        for fold, (_, rows) in enumerate(splits):
            folds[rows] = fold
    return folds


def dealt_folds(labels: Array, groups: Array, seed: int, count: int = _FOLDS) -> Array:
    """Return folds (N,) that take the groups in turn, sorted by their rarest class, so that rare classes spread out.

    They are as `group_folds` describes. They need no search, and are as even as can be if each group is one row.
    """
    size_ranks = np.bincount(labels).argsort().argsort()
    rarest_class = np.full(groups.max() + 1, np.inf)
    np.minimum.at(rarest_class, groups, size_ranks[labels])
    tie_breaks = np.random.default_rng(seed).random(len(rarest_class))
    turns = np.lexsort((tie_breaks, rarest_class)).argsort()
    return _sparing_lone_classes(labels, (turns % count)[groups])


def held_out_from_folds(scores: Array, labels: Array, folds: Array, groups: Array, rows: Array) -> HeldOutScores:
    """Return the cross-validated `scores` (N, c) as held-out scores, keeping only the positions `rows`.

    Each class counts as the effective number of its groups, or as one in all if no fold left it out.
    """
    was_left_out = np.bincount(labels, folds >= 0) > 0
    independent = np.where(was_left_out, _effective_groups(labels[rows], groups[rows]).clip(2), 1)
    return HeldOutScores(scores[rows], labels[rows], rows, independent, _FOLD_BIAS)


def _effective_groups(labels: Array, groups: Array) -> Array:
    """Return how many groups of one size (c,) each class's are worth, since large ones outweigh the rest (Kish)."""
    group_count = groups.max() + 1
    pairs, sizes = np.unique(labels * group_count + groups, return_counts=True)
    return np.rint(np.bincount(labels) ** 2 / np.bincount(pairs // group_count, sizes**2)).astype(int)
