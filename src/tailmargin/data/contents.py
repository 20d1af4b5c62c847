"""Examples with the same content, whatever their kind, so that a test set does not repeat the training set."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.combined import as_one_part
from tailmargin.data.images import Images
from tailmargin.data.repeats import find_first_copies
from tailmargin.data.texts import Texts


def first_with_same_content(parts: Sequence[Any], labels: Array) -> Array:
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

    from tailmargin.data.columns import Columns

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
