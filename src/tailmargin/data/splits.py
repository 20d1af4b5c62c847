"""Holding out test examples, and checking those that are given."""

import warnings
from dataclasses import replace

import numpy as np

from tailmargin.data.contents import first_with_same_content
from tailmargin.data.dataset import Dataset, Split
from tailmargin.data.grouping import merge_groups_with_copies
from tailmargin.exceptions import InputError
from tailmargin.sampling import drawn_groups
from tailmargin.spelling import quoted

_NATURAL_REPEATS = 0.05  # of a class's test examples, up to which repeats are taken as natural and pass in silence


def hold_out(examples: Split, share: float, together: bool) -> tuple[Split, Split]:
    """Return a training split, and a test split with about that `share` of each class, the same for every seed.

    With `together`, each of the examples' groups stays on one side, except that a copy goes with its original.
    """
    labels = examples.labels
    groups = np.arange(len(labels))
    if together:
        first_copies = first_with_same_content([examples.inputs], labels)
        groups = merge_groups_with_copies(groups if examples.groups is None else examples.groups, first_copies)
    counts = np.bincount(labels)
    wanted = np.minimum(np.maximum(np.rint(share * counts), 1), counts - 1)
    is_test = drawn_groups(labels, groups, wanted)
    return examples.take(np.flatnonzero(~is_test)), examples.take(np.flatnonzero(is_test))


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
