"""Test examples that repeat no training example: holding such out, and checking those that are given."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples, Split
from tailmargin.examples.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.flaws.grouping import merge_groups_with_copies
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.sampling import drawn_groups
from tailmargin.spelling import quoted
from tailmargin.tables.combined import as_one_part

_NATURAL_REPEATS = 0.05  # of a class's test examples, up to which repeats are taken as natural and pass in silence


def hold_out(examples: Examples, share: float, groups: Array | None, together: bool) -> Split:
    """Return the split that tests on about that `share` of each class, the same for every seed.

    With `together`, each of any `groups` (n,) stays on one side, except that a copy goes with its original.
    """
    labels = examples.labels
    if groups is None or not together:
        groups = np.arange(len(labels))
    if together:
        groups = merge_groups_with_copies(groups, _first_with_same_content([examples.inputs], labels))
    counts = np.bincount(labels)
    wanted = np.minimum(np.maximum(np.rint(share * counts), 1), counts - 1)
    is_test = drawn_groups(labels, groups, wanted)
    return Split(examples.take(np.flatnonzero(~is_test)), examples.take(np.flatnonzero(is_test)))


def checked_test(train: Examples, test: Examples, set_apart: bool) -> Examples:
    """Return the `test` examples, and point out the classes in which more than a few repeat a training example.

    With `set_apart` the repeats are then left out, unless a class has no others.
    """
    try:
        firsts = _first_with_same_content([train.inputs, test.inputs], np.r_[train.labels, test.labels])
    except InputError:  # the examples cannot be read, which training and scoring report in their own words
        return test
    is_repeat = firsts[len(train) :] < len(train)
    repeats = np.bincount(test.labels, is_repeat, len(test.classes))
    affected = repeats > np.maximum(_NATURAL_REPEATS * test.counts, 1)
    if not affected.any():
        return test
    found = f"{repeats.sum():,.0f} test examples repeat a training example, so"
    if set_apart and (repeats < test.counts)[repeats > 0].all():
        warnings.warn(f"{found} they are set apart. The measured errors are of the others.", stacklevel=2)
        return test.take(np.flatnonzero(~is_repeat))
    too_low = f"the measured errors of {quoted(test.classes[affected])} are too low"
    warnings.warn(f"{found} {too_low}. Remove them from one side.", stacklevel=2)
    return test


def _first_with_same_content(parts: Sequence[Any], labels: Array) -> Array:
    """Return for each example (n,) the position of the first that it is a copy of, or its own.

    The `parts` are joined in order. They are all matrices, all `Table`s, all `Images`, all `Texts` or all `Combined`,
    of which the texts or images count.
    """
    parts = list(map(as_one_part, parts))
    if isinstance(parts[0], Texts):
        keys = [" ".join(text.casefold().split()) for part in parts for text in part.items]
    elif isinstance(parts[0], Images):
        keys = [part.digest(index) for part in parts for index in range(len(part))]
    elif isinstance(parts[0], np.ndarray):
        return find_first_copies(parts[0] if len(parts) == 1 else np.concatenate(parts), labels)
    else:
        return find_first_copies(_cells_as_numbers(parts, labels), labels)
    first_by_key: dict[str, int] = {}
    return np.array([first_by_key.setdefault(key, position) for position, key in enumerate(keys)])


def _cells_as_numbers(tables: Sequence[Any], labels: Array) -> Array:
    """Return a matrix whose rows are equal where the tables' are, apart from columns such as an identifier."""
    import pandas as pd  # it is slow to import

    from tailmargin.tables.columns import Columns

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # training reads the same columns, and says what it makes of them
        columns = Columns.of(tables[0], labels[: len(tables[0])])
    if all(table.matrix is not None and table.shape[1] == len(columns.used) for table in tables):
        return np.nan_to_num(np.concatenate([table.matrix for table in tables]).astype(float))
    rng = np.random.default_rng(0)
    numbers = []
    for column in columns.used:
        codes, values = pd.factorize(np.concatenate([table.texts(column.name) for table in tables]))
        numbers.append(rng.random(len(values))[codes])
    return np.column_stack(numbers)
