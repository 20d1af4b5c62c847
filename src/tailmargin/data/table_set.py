"""A dataset from a table of features or of texts, with its test rows in a second table or held out."""

import numpy as np

from tailmargin.data.dataset import Dataset, Split, TableSource, in_order, numbered, rows_to_test
from tailmargin.data.labelled import Labelled


def table_dataset(rows: Labelled, test: Labelled | float, is_text: bool) -> Dataset:
    """Return the dataset of these labelled `rows`. `test` is a second table, or the share of each class to test on.

    The inputs are texts, or else the table's rows as they were read.
    """
    names = in_order(rows.y.tolist())
    whole = _split(rows, names, is_text)
    if isinstance(test, Labelled):
        train = whole
        tested = _split(test, names, is_text)
    else:
        is_test = rows_to_test(whole.labels, test)
        train = whole.take(np.flatnonzero(~is_test))
        tested = whole.take(np.flatnonzero(is_test))
    text = rows.X.columns[0] if is_text else None
    return Dataset(names, train, tested, TableSource(rows.label, text, rows.X.dialect.file_choices, rows.origin, train))


def _split(rows: Labelled, names: list[str], is_text: bool) -> Split:
    return Split.of(rows.texts if is_text else rows.X, numbered(rows.y.tolist(), names, rows.X.title))
