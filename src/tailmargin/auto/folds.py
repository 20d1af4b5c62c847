"""Folds that keep each group's rows together."""

import warnings

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tailmargin.checks import Array

_FOLDS = 5
_MOST_GROUPS = 2000  # beyond which scikit-learn's search is slow, and chance balances the folds as well


def group_folds(labels: Array, groups: Array, seed: int, count: int = _FOLDS) -> Array:
    """Each row's fold. It is -1 where leaving the row out would leave nothing of its class."""
    if groups.max() >= _MOST_GROUPS or groups.max() + 1 < count or np.bincount(labels).max() < count:
        # Dealt out in the order of each group's rarest class.
        rarest, rng = np.full(groups.max() + 1, np.inf), np.random.default_rng(seed)
        np.minimum.at(rarest, groups, np.bincount(labels).argsort().argsort()[labels])
        folds = (np.lexsort((rng.random(len(rarest)), rarest)).argsort() % count)[groups]
    else:
        from sklearn.model_selection import StratifiedGroupKFold  # scikit-learn takes a second to import

        folds = np.empty(len(labels), dtype=int)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes with fewer rows than folds
            splits = StratifiedGroupKFold(count, shuffle=True, random_state=seed).split(labels, labels, groups)
            for fold, (_, rows) in enumerate(splits):
                folds[rows] = fold
    spanned = group_counts(labels, folds)[labels] > 1
    folds[spanned] = np.unique(folds[spanned], return_inverse=True)[1]
    return np.where(spanned, folds, -1)


def joined(groups: Array, first: Array) -> Array:
    """Groups numbered from 0, with any two that share a copied row made one. `first` is each row's first copy."""
    links = coo_array((np.ones(len(groups)), (groups, groups[first])), shape=(groups.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][groups], return_inverse=True)[1]


def group_counts(labels: Array, groups: Array) -> Array:
    """How many groups each class appears in."""
    return np.bincount(np.unique(labels * (groups.max() + 1) + groups) // (groups.max() + 1))
