"""The features of the examples that a model is fitted on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.auto.examples import Examples
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.data.leaks import Leaks, leaks_in_table, leaks_in_texts
from tailmargin.data.notes import Notes
from tailmargin.model.readers.base import Reader


@dataclass(frozen=True, eq=False)
class FitFeatures:
    """The `values` (N, d) that the `reader` gives.

    `indicators` is a mask (d,) of those that are 0 or 1 by construction. `times` (N,) are a table's dates, if any.
    """

    reader: Reader
    values: Any
    indicators: Array
    leaks: Leaks
    times: Array | None = None


def read_features(examples: Examples, labels: Array, options: FitOptions) -> FitFeatures:
    """Return the features of the `examples`, whose classes are numbered as in `labels` (N,)."""
    targets = examples.targets
    if examples.reader is not None:
        leaks = Leaks() if examples.texts is None else leaks_in_texts(examples.texts, targets.classes, targets.labels)
        return FitFeatures(examples.reader, examples.inputs, np.zeros(examples.inputs.shape[1], dtype=bool), leaks)
    from tailmargin.data.columns import Columns  # they bring pandas, which is slow to import
    from tailmargin.model.readers.table import TableReader

    table = examples.inputs
    columns = Columns.of(table, labels, keep_row_numbers=not options.searches)
    values = columns.encode(table, Notes())
    return FitFeatures(
        reader=TableReader(columns, table.dialect.file_choices),
        values=values,
        indicators=columns.indicators,
        leaks=leaks_in_table(columns, values, labels),
        times=columns.first_dates(values),
    )
