"""The groups of a run's training examples."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.labelled import independent_rows
from tailmargin.experiment.data import Data
from tailmargin.flaws.grouping import Grouping, find_grouping
from tailmargin.flaws.interpolation import find_stand_ins
from tailmargin.flaws.keys import named_groups


def groups_of(data: Data, features: Any) -> Array | None:
    """Return the groups (N,) that were given or that the training `features` (N, d) show, and warn of those found."""
    grouping = _grouping(data, features)
    if grouping.stand_ins is not None:
        warnings.warn(
            "Many rows lie on lines between others, as SMOTE makes them. This run trains on the rows as given, so its "
            "predicted errors are too low. Remove them, or set loss.tuning=auto and solver=exact.",
            stacklevel=2,
        )
    return grouping.groups


def with_settled_groups(data: Data, features: Any) -> Data:
    """Return the data with the groups that were found as its given groups, so that no later step searches again."""
    groups = _grouping(data, features).groups
    if groups is None:
        groups = independent_rows(len(data.train.labels))
    return replace(data, train=replace(data.train, groups=groups))


def _grouping(data: Data, features: Any) -> Grouping:
    """Return what was found, with only the `groups` in the order of the run's examples."""
    if not data.is_users:
        return Grouping()
    file_order = data.file_order
    train = data.train.take(file_order)
    X = features[file_order]
    grouping = find_grouping(X, train.labels, train.groups, None, named_groups(train), find_stand_ins(X, train.labels))
    replace(grouping, stand_ins=None, in_doubt=False).warn(train.classes, train.labels, data.spelling)
    if grouping.clock is not None:
        warnings.warn(
            "A column only tells the time, and this run uses it. Leave it out to predict later rows.", stacklevel=3
        )
    return grouping if grouping.groups is None else replace(grouping, groups=grouping.groups[np.argsort(file_order)])
