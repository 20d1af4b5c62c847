"""A dataset from a table of features or of texts, with its test rows in a second table or held out."""

from dataclasses import replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.columns import Columns
from tailmargin.data.dataset import Dataset, Split, held_out_rows, in_order, numbered
from tailmargin.data.labelled import Labelled


def load_table(train: Labelled, test: Labelled | float, is_text: bool) -> tuple[Dataset, Array]:
    """`test` may be the share of each class to hold out. Also says which features are 0 or 1 by construction."""
    names = in_order(train.y.tolist())
    labels, trained = numbered(train.y.tolist(), names, train.X.title), np.ones(len(train.y), dtype=bool)
    if not isinstance(test, Labelled):
        trained = ~held_out_rows(labels, test)
        test = replace(train, X=train.X.take(~trained), y=train.y[~trained])
    train, tested = replace(train, X=train.X.take(trained)), numbered(test.y.tolist(), names, test.X.title)
    if is_text:
        inputs, indicators = [train.texts, test.texts], np.empty(0)
    else:
        columns = Columns.of(train.X, labels[trained])
        used, indicators = [column.name for column in columns.used], columns.indicators
        inputs = [columns.encode(each.X.select(used)) for each in (train, test)]  # type: ignore[misc]
    splits = Split(inputs[0], labels[trained], np.flatnonzero(trained)), Split.of(inputs[1], tested)
    return Dataset(names, *splits), indicators
