"""The rows that a fit holds out together."""

from tailmargin.auto.fit_features import FitFeatures
from tailmargin.auto.options import FitOptions
from tailmargin.auto.scaling import doubted, scaled_features
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples
from tailmargin.flaws.grouping import Grouping, find_grouping
from tailmargin.flaws.interpolation import find_parents
from tailmargin.flaws.keys import named_groups


def grouping_of(examples: Examples, features: FitFeatures, options: FitOptions) -> Grouping:
    """Return what the `examples` show. A kernel matrix has no coordinates to search, so only given groups count.

    A column of noise would hide groups, but one that has no bearing on the label may also be what shows them. So the
    search is made with and without such columns, and the one that joins more rows counts.
    """
    labels, given = examples.labels, examples.groups
    if options.kernel == "precomputed":
        return Grouping() if given is None else find_grouping(features.values, labels, given)
    named, parents = named_groups(examples), find_parents(features.values, labels)

    def found(without: Array) -> Grouping:
        points = scaled_features(features, options, without)[0].points
        return find_grouping(points, labels, given, features.times, named, parents)

    unrelated = doubted(features, options)
    groupings = [found(unrelated), found(unrelated[:0])] if len(unrelated) else [found(unrelated)]
    return min(groupings, key=lambda each: len(labels) if each.groups is None else each.groups.max())
