"""Holding out test examples, and checking those that are given."""

import warnings
from dataclasses import replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.contents import first_with_same_content
from tailmargin.data.dataset import Dataset, Split
from tailmargin.data.grouping import merge_groups_with_copies
from tailmargin.exceptions import InputError
from tailmargin.sampling import drawn
from tailmargin.spelling import quoted

_NATURAL_REPEATS = 0.05  # of a class's test examples; short texts repeat about this often by themselves


def hold_out(examples: Split, share: float, together: bool) -> tuple[Split, Split]:
    """Return a training split, and a test split with about that `share` of each class, the same for every seed.

    With `together`, the copies of an example stay on one side, and so does each of the examples' groups.
    """
    labels = examples.labels
    groups = np.arange(len(labels))
    if together:
        first_copies = first_with_same_content([examples.inputs], labels)
        groups = merge_groups_with_copies(groups if examples.groups is None else examples.groups, first_copies)
    counts = np.bincount(labels)
    wanted = np.minimum(np.maximum(np.rint(share * counts), 1), counts - 1)
    is_test = drawn(labels, wanted) if groups.max() + 1 == len(labels) else drawn_groups(labels, groups, wanted)
    return examples.take(np.flatnonzero(~is_test)), examples.take(np.flatnonzero(is_test))


def drawn_groups(labels: Array, groups: Array, wanted: Array, seed: int = 0) -> Array:
    """Return a mask (N,) of whole random `groups` (N,), which hold about `wanted[k]` rows of each class `k`.

    The rarest classes choose first. A class that has several groups has one on each side, unless it wants none or
    rarer classes have taken them.
    """
    rng = np.random.default_rng(seed)
    is_drawn = np.zeros(groups.max() + 1, dtype=bool)
    is_settled = np.zeros(groups.max() + 1, dtype=bool)
    counts = np.bincount(labels)
    for k in np.argsort(counts, kind="stable"):
        own, sizes = np.unique(groups[labels == k], return_counts=True)
        free = rng.permutation(np.flatnonzero(~is_settled[own]))
        if not (is_settled[own] & ~is_drawn[own]).any():
            free = free[1:]  # which keeps one group back
        totals = sizes[is_drawn[own]].sum() + np.cumsum(np.r_[0, sizes[free]])
        misses = np.where((totals == 0) & (wanted[k] > 0), counts[k], np.abs(totals - wanted[k]))
        is_drawn[own[free[: misses.argmin()]]] = True
        is_settled[own] = True
    return is_drawn[groups]


def with_test_share(dataset: Dataset, share: float, together: bool) -> Dataset:
    """Return the dataset in which test examples have left the training split, as `hold_out` chooses them."""
    train, test = hold_out(dataset.train, share, together)
    return replace(dataset, train=train, test=test)


def warn_of_repeats(train: Split, test: Split, names: list[str]) -> None:
    """Point out the classes in which more than a few test examples repeat a training example."""
    try:
        firsts = first_with_same_content([train.inputs, test.inputs], np.r_[train.labels, test.labels])
    except InputError:  # the examples cannot be read, which training and scoring report in their own words
        return
    repeats = np.bincount(test.labels, firsts[len(train.labels) :] < len(train.labels), len(names))
    affected = repeats > np.maximum(_NATURAL_REPEATS * np.bincount(test.labels, minlength=len(names)), 1)
    if affected.any():
        warnings.warn(
            f"{repeats.sum():,.0f} test examples repeat a training example, so the measured errors of "
            f"{quoted(np.array(names)[affected])} are too low. Remove them from one side.",
            stacklevel=2,
        )
