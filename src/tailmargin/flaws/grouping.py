"""Rows that vouch for each other. If one were held out while the others trained, its score would be too good."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse
from scipy.sparse.csgraph import connected_components

from tailmargin.checks import Array
from tailmargin.flaws.keys import measured_groups
from tailmargin.flaws.near_copies import find_near_copies
from tailmargin.flaws.repeats import distinct_rows, firsts_of
from tailmargin.flaws.stretches import find_timeline, wander
from tailmargin.flaws.subjects import find_subjects
from tailmargin.sampling import class_means
from tailmargin.spelling import Spelling, quoted

# Later rows lie wherever the features have drifted to, which moves errors from class to class. On simulated series that
# adds the variance of a measurement on this many examples, divided by the square of the drift.
_TRIALS_AT_FULL_DRIFT = 0.6
_TRIALS_WITH_OVERLAP = 10  # clusters that overlap part some subjects and join others, or are pieces of one path
_LEAST_JOINED = 0.2  # of some class's groups: subjects that join fewer add nothing to its near copies


@dataclass(frozen=True, eq=False)
class Grouping:
    """The `groups` (N,) to hold out together, numbered from 0, or None if the rows are independent.

    Attributes
    ----------
    near_copies : (N,) the position of the first of each row's near copies, or None if none were found.
    has_subjects : whether the groups were found to be subjects.
    in_doubt : whether they may instead be kinds of rows that new data will have too.
    stretches : how many stretches of time the rows were found to need, or 0.
    most_trials : on how many examples at best the held-out scores measure an error, however many groups there are.
    clock : a mask (d,) of the features that only tell the time, which a model must not use, or None.
    parents : (N,) each row's own position, or for a made-up row that of a real one. None if all are real.
    """

    groups: Array | None = None
    near_copies: Array | None = None
    has_subjects: bool = False
    in_doubt: bool = False
    stretches: int = 0
    most_trials: float = np.inf
    clock: Array | None = None
    parents: Array | None = None

    def real_counts(self, labels: Array) -> Array:
        """Return the sizes (c,) of the classes with these `labels` (N,), without the rows that were made up."""
        return np.bincount(labels if self.parents is None else labels[distinct_rows(self.parents)])

    def take(self, rows: Array) -> "Grouping":
        """Return the grouping of these real `rows` (n,)."""
        groups = None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        near_copies = None if self.near_copies is None else firsts_of(self.near_copies[rows])
        return replace(self, groups=groups, near_copies=near_copies, parents=None)

    def warn(self, names: Array, labels: Array, spelling: Spelling) -> None:
        """Say what was found and how to overrule it. `names` (c,) are the classes that the `labels` (N,) index."""
        overrule = ""
        if spelling.has("group"):
            overrule = (
                f" To overrule this, name the groups with {spelling.name('group')} or use {spelling.name('no groups')}."
            )
        sentences = []
        if self.parents is not None:
            made_up = np.bincount(labels) - self.real_counts(labels)
            sentences.append(
                f"{made_up.sum():,} rows labelled {quoted(names[made_up > 0])} lie on lines between others, as SMOTE "
                "makes them. They are no evidence, so they are left out."
            )
        if self.has_subjects:
            assert self.groups is not None
            doubt = " They may be kinds of rows that new data has too, so the intervals cover both." * self.in_doubt
            sentences.append(
                f"The rows seem to come from {self.groups.max() + 1:,} subjects, so each is held out whole and the "
                f"estimated errors are for new ones.{doubt}{overrule}"
            )
        elif self.near_copies is not None:
            is_copy = self.near_copies != np.arange(len(labels))
            sentences.append(
                f"{is_copy.sum():,} rows labelled {quoted(names[np.unique(labels[is_copy])])} are near copies of "
                f"others, or views of one subject, so each such group is held out together.{overrule}"
            )
        if self.stretches:
            sentences.append(
                f"The rows follow each other in time order, so they are held out in {self.stretches:,} stretches of "
                f"time.{overrule}"
            )
        if self.groups is not None:
            in_one_group = (groups_per_class(labels, self.groups) == 1) & (np.bincount(labels) > 1)
            if in_one_group.any():
                sentences.append(
                    f"The rows labelled {quoted(names[in_one_group])} lie in one group or stretch of time, so none can "
                    "be held out. Their error is unknown, and their labels cannot be checked. Add rows from another."
                )
        for sentence in sentences:
            warnings.warn(sentence, stacklevel=3)


def find_grouping(
    X: Any,
    labels: Array,
    given: Array | None,
    times: Array | None = None,
    named: Array | None = None,
    parents: Array | None = None,
) -> Grouping:
    """Return the grouping of the scaled features `X` (N, d), which are in the order of their source.

    Groups (N,) that are `given` stand, even if they put each row in its own. `times` (N,) are any dates, `named` (N,)
    any groups that names suggest, and `parents` (N,) are as in `Grouping`. A made-up row joins its parent's group.
    """
    if parents is None:
        return _among_real_rows(X, labels, given, times, named)
    real, positions = np.unique(parents, return_inverse=True)
    found = _among_real_rows(
        X[real], labels[real], *(None if each is None else each[real] for each in (given, times, named))
    )
    return replace(
        found,
        groups=None if found.groups is None else found.groups[positions],
        near_copies=None if found.near_copies is None else real[found.near_copies[positions]],
        parents=parents,
    )


def _among_real_rows(X: Any, labels: Array, given: Array | None, times: Array | None, named: Array | None) -> Grouping:
    if given is not None:
        return Grouping(_numbered(given))
    near_copies = find_near_copies(X, labels)
    copies = _numbered(near_copies)
    grouping = Grouping(copies, None if copies is None else near_copies)

    # Near copies are often listed together, which says nothing of time.
    originals, positions = np.unique(near_copies, return_inverse=True)
    timeline = find_timeline(
        X if copies is None else X[originals], labels[originals], None if times is None else times[originals]
    )
    if timeline is not None and timeline.clock.any():
        grouping = replace(grouping, clock=timeline.clock)
        X = X[:, ~timeline.clock]
    grouping = _with_subjects(grouping, X, labels, named)
    if timeline is None:
        return grouping
    if grouping.has_subjects and grouping.clock is None and _explain_order(grouping.groups, X, labels, times):
        return grouping
    stretches = timeline.stretches[positions]
    most_trials = _TRIALS_AT_FULL_DRIFT / max(timeline.drift**2, 1e-9)
    count = int(stretches.max()) + 1
    return Grouping(stretches, grouping.near_copies, stretches=count, most_trials=most_trials, clock=grouping.clock)


def _explain_order(subjects: Any, X: Any, labels: Array, times: Array | None) -> bool:
    """Return whether the rows only seem to be in time order because each of the `subjects` (N,) is listed together.

    Then no order shows among the subjects, nor in how a row differs from its subject's mean.
    """
    firsts = distinct_rows(firsts_of(subjects))
    if find_timeline(X[firsts], labels[firsts], None if times is None else times[firsts]) is not None:
        return False
    if issparse(X):
        return True
    order = np.argsort(subjects, kind="stable") if times is None else np.lexsort((times, subjects))
    return not wander(X - class_means(X, subjects)[subjects], labels, order)


def _with_subjects(grouping: Grouping, X: Any, labels: Array, named: Array | None) -> Grouping:
    """Return the `grouping` of near copies, joined by any subjects that names, clusters or keys show."""
    subjects = find_subjects(X, labels)
    in_doubt = subjects is None or subjects.in_doubt
    keys = named if named is not None else measured_groups(X, labels) if subjects is None else subjects.firsts
    if keys is None:
        return grouping
    rows = np.arange(len(labels))
    near_copies = rows if grouping.near_copies is None else grouping.near_copies
    links = coo_array(
        (np.ones(2 * len(rows)), (np.r_[rows, rows], np.r_[firsts_of(keys), near_copies])), (len(rows),) * 2
    )
    groups = connected_components(links, directed=False)[1].astype(np.int64)
    if (groups_per_class(labels, groups) > (1 - _LEAST_JOINED) * groups_per_class(labels, near_copies)).all():
        return grouping
    # A fold of few subjects trains another model than all of them do, which moves errors between the classes.
    overlap = named is None and subjects is not None and subjects.overlap
    most_trials = _TRIALS_WITH_OVERLAP if overlap else float(groups.max() + 1)
    return replace(grouping, groups=groups, has_subjects=True, in_doubt=in_doubt, most_trials=most_trials)


def _numbered(keys: Array) -> Array | None:
    """Return the groups (N,) of the rows with equal `keys`, numbered from 0, or None if all differ."""
    groups = np.unique(keys, return_inverse=True)[1]
    return groups if groups.max() + 1 < len(keys) else None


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
