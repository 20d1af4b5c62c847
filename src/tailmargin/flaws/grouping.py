"""Rows that vouch for each other. If one were held out while the others trained, its score would be too good."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tailmargin.checks import Array
from tailmargin.flaws.near_copies import find_near_copies
from tailmargin.flaws.stretches import find_stretches
from tailmargin.spelling import Spelling, quoted


@dataclass(frozen=True, eq=False)
class Grouping:
    """The `groups` (N,) to hold out together, numbered from 0, or None if the rows are independent.

    Attributes
    ----------
    near_copies : (N,) the position of the first of each row's near copies, or None if none were found.
    stretches : how many stretches of time the rows were found to need, or 0.
    undecided : the indices of the classes that come in tight clusters, which may be natural and were left alone.
    """

    groups: Array | None = None
    near_copies: Array | None = None
    stretches: int = 0
    undecided: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    def warn(self, names: Array, labels: Array, spelling: Spelling) -> None:
        """Say what was found and how to overrule it. `names` (c,) are the classes that the `labels` (N,) index."""
        overrule = remedy = ""
        if spelling.has("group"):
            give_groups = f"name the groups with {spelling.name('group')}"
            overrule = f" To overrule this, {give_groups} or use {spelling.name('no groups')}."
            remedy = f": {give_groups}"
        if self.near_copies is not None:
            is_copy = self.near_copies != np.arange(len(labels))
            warnings.warn(
                f"{is_copy.sum():,} rows labelled {quoted(names[np.unique(labels[is_copy])])} are near copies of "
                f"others, or views of one subject, so each such group is held out together.{overrule}",
                stacklevel=3,
            )
        if self.stretches:
            warnings.warn(
                f"The rows follow each other in time order, so they are held out in {self.stretches:,} stretches of "
                f"time. To predict later rows, leave out any column of times.{overrule}",
                stacklevel=3,
            )
        if len(self.undecided):
            warnings.warn(
                f"The rows labelled {quoted(names[self.undecided])} come in tight clusters. If a cluster is one "
                f"subject or near copies of one row, the estimated errors are too low{remedy}.",
                stacklevel=3,
            )
        if self.groups is not None:
            in_one_group = (groups_per_class(labels, self.groups) == 1) & (np.bincount(labels) > 1)
            if in_one_group.any():
                warnings.warn(
                    f"The rows labelled {quoted(names[in_one_group])} lie in one group or stretch of time, so none can "
                    "be held out. Their error is unknown, and their labels cannot be checked. Add rows from another.",
                    stacklevel=3,
                )


def find_grouping(X: Any, labels: Array, given: Array | None, times: Array | None = None) -> Grouping:
    """Return the grouping of the scaled features `X` (N, d), which are in the order of their source.

    Groups (N,) that are `given` stand, even if they put each row in its own. `times` (N,) are any dates.
    """
    if given is not None:
        groups = np.unique(given, return_inverse=True)[1]
        return Grouping(groups if groups.max() + 1 < len(labels) else None)
    found = find_near_copies(X, labels)
    originals, groups = np.unique(found.firsts, return_inverse=True)
    near_copies = None
    if len(originals) < len(labels):
        near_copies = found.firsts
        # Near copies are often listed together, which says nothing of time.
        X, labels = X[originals], labels[originals]
        times = None if times is None else times[originals]
    stretches = find_stretches(X, labels, times)
    if stretches is not None:
        return Grouping(stretches[groups], near_copies, int(stretches.max()) + 1)
    return Grouping(None if near_copies is None else groups, near_copies, undecided=found.undecided)


def merge_groups_with_copies(groups: Array, first_copies: Array) -> Array:
    """Return the `groups` (N,) numbered afresh, with each row in the group of its first copy in `first_copies` (N,).

    A group that mostly copies other groups' rows is joined to those. Others are not, since one common phrase would
    chain them all into one.
    """
    group_count = groups.max() + 1
    sources = groups[first_copies]
    is_copy = (2 * np.bincount(groups, sources != groups) >= np.bincount(groups))[groups]
    links = coo_array((np.ones(is_copy.sum()), (groups[is_copy], sources[is_copy])), shape=(group_count, group_count))
    _, merged = connected_components(links, directed=False)
    return np.unique(merged[sources], return_inverse=True)[1]


def groups_per_class(labels: Array, groups: Array) -> Array:
    """Return how many groups (c,) each class appears in."""
    group_count = groups.max() + 1
    pairs = np.unique(labels * group_count + groups)
    return np.bincount(pairs // group_count)
