"""The groups of a run's training examples."""

from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.labelled import independent_rows
from tailmargin.experiment.data import Data
from tailmargin.flaws.grouping import find_grouping


def groups_of(data: Data, features: Any) -> Array | None:
    """Return the groups (N,) that were given or that the training `features` (N, d) show, and warn of those found."""
    if not data.is_users:
        return None
    file_order = data.file_order
    train = data.train.take(file_order)
    grouping = find_grouping(features[file_order], train.labels, train.groups)
    grouping.warn(train.classes, train.labels, data.spelling)
    return None if grouping.groups is None else grouping.groups[np.argsort(file_order)]


def with_settled_groups(data: Data, features: Any) -> Data:
    """Return the data with `groups_of` as its given groups, so that no later step searches again."""
    groups = groups_of(data, features)
    if groups is None:
        groups = independent_rows(len(data.train.labels))
    return replace(data, train=replace(data.train, groups=groups))
