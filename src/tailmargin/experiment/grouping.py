"""The groups of a run's examples: those to keep on one side of its test split, and those to hold out together."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.auto.features import read_features
from tailmargin.auto.grouping import grouping_of
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples, independent_rows
from tailmargin.examples.texts import Raw
from tailmargin.experiment.data import Data
from tailmargin.flaws.grouping import Grouping, find_grouping
from tailmargin.flaws.interpolation import find_parents
from tailmargin.flaws.keys import named_groups
from tailmargin.flaws.repeats import distinct_rows
from tailmargin.spelling import CONFIG_KEYS
from tailmargin.tables.combined import Combined


def screened(examples: Examples, finds_groups: bool) -> tuple[Examples, Array | None]:
    """Return a source's `examples` less any that were made up, and if asked the groups (n,) that are given or show.

    Texts and images are not encoded yet, so only names show their groups.
    """
    if isinstance(examples.inputs, Raw | Combined):
        return examples, named_groups(examples) if examples.groups is None else examples.groups
    options = FitOptions(keep_examples=True)
    with warnings.catch_warnings(action="ignore"):  # training reads the same columns, and says what it makes of them
        features = read_features(examples, options)
    if finds_groups:
        grouping = grouping_of(examples, features, options)
    else:
        grouping = Grouping(parents=find_parents(features.values, examples.labels))
    if grouping.parents is None:
        return examples, grouping.groups
    Grouping(parents=grouping.parents).warn(examples.classes, examples.labels, CONFIG_KEYS)
    real = distinct_rows(grouping.parents)
    return examples.take(real), grouping.take(real).groups


def training_grouping(data: Data, features: Any, known: Grouping | None = None) -> Grouping:
    """Return what is `known`, or else what the training `features` (N, d) show, and say what was found."""
    if not data.is_users:
        return Grouping()
    train = data.train
    if known is None:
        file_order = data.file_order
        X, in_order = features[file_order], train.take(file_order)
        found = find_grouping(X, in_order.labels, in_order.groups, None, named_groups(in_order))
        known = found.take(np.argsort(file_order))
    known.warn(train.classes, train.labels, data.spelling)
    return known


def with_settled_groups(data: Data, grouping: Grouping) -> Data:
    """Return the data with these groups as its given ones, so that no later step searches again."""
    groups = independent_rows(len(data.train)) if grouping.groups is None else grouping.groups
    return replace(data, train=replace(data.train, groups=groups))
