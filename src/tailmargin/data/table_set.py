"""A dataset from a table of features, texts or images, with its test rows in a second table or held out."""

from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.data.combined import first_part
from tailmargin.data.dataset import Dataset, Split, TableSource, in_order, numbered
from tailmargin.data.labelled import Labelled
from tailmargin.data.labels import ClassIndex
from tailmargin.data.python_data import numbered_groups
from tailmargin.data.splits import hold_out


def table_dataset(rows: Labelled, test: Labelled | float, together: bool) -> Dataset:
    """Return the dataset of these labelled `rows`. `test` is a second table, or the share of each class to test on.

    `together` is as for `hold_out`.
    """
    names = in_order(rows.y.tolist())
    whole = _split(rows, rows.inputs(), names)
    if rows.groups is not None:
        whole = replace(whole, groups=numbered_groups(rows.groups))
    if isinstance(test, Labelled):
        train = whole
        white = getattr(first_part(whole.inputs), "white", None)
        tested = _split(test, test.inputs(white), names)
    else:
        train, tested = hold_out(whole, test, together)
    encoded = () if rows.encoded is None else rows.encoded.names
    source = TableSource(rows.label, encoded, rows.X.dialect.file_choices, rows.origin, train)
    return Dataset(names, train, tested, source)


def _split(rows: Labelled, inputs: Any, names: list[str]) -> Split:
    """Return the split of these rows, whose labels may be spelt otherwise than the classes' `names`."""
    indices = ClassIndex(names).of(rows.y)
    labels = np.where(indices < 0, rows.y, np.array(names)[indices])
    return Split.of(inputs, numbered(labels.tolist(), names, rows.X.title))
