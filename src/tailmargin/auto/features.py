"""The features of the examples that a model is fitted on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.examples import Examples
from tailmargin.auto.options import FitOptions
from tailmargin.auto.weighting import Part, choose_shares, side_by_side
from tailmargin.checks import Array
from tailmargin.data.combined import Combined
from tailmargin.data.leaks import Leaks, leaks_in_table, leaks_in_texts
from tailmargin.data.notes import Notes
from tailmargin.data.scaling import Scaling
from tailmargin.data.strays import find_strays
from tailmargin.exceptions import InputError
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader

OTHER_COLUMNS = "other columns"  # what those that are not encoded are called among the shares


@dataclass(frozen=True, eq=False)
class FitFeatures:
    """The `values` (N, d) that the `reader` gives.

    Attributes
    ----------
    indicators : a mask (d,) of those that are 0 or 1 by construction.
    times : (N,) a table's dates, if any.
    shares : how much each part counts, by its name, if the examples had several.
    scaling : what gives the parts those shares, if more than one counts.
    """

    reader: Reader
    values: Any
    indicators: Array
    leaks: Leaks
    times: Array | None = None
    shares: dict[str, float] | None = None
    scaling: Scaling | None = None


def read_features(
    examples: Examples, labels: Array, options: FitOptions, progress: Progress = no_progress
) -> FitFeatures:
    """Return the features of the `examples`, whose classes are numbered as in `labels` (N,)."""
    if examples.reader is None:
        features = _table_features(examples.inputs, labels, examples, options)
        assert features is not None
        return features
    targets = examples.targets
    leaks = Leaks() if examples.texts is None else leaks_in_texts(examples.texts, targets.classes, targets.labels)
    if isinstance(examples.inputs, Combined):
        return _combined_features(examples, labels, leaks, options, progress)
    return FitFeatures(examples.reader, examples.inputs, np.zeros(examples.inputs.shape[1], dtype=bool), leaks)


def describe_shares(shares: dict[str, float]) -> str:
    """Return a sentence on how much each part counts."""
    parts = [f"{name} {share:.0%}" if share else f"{name} not used" for name, share in shares.items()]
    return f"Weighted by held-out scores: {', '.join(parts)}."


def _table_features(
    table: Any, labels: Array, examples: Examples, options: FitOptions, beside_encoded: bool = False
) -> FitFeatures | None:
    """Return the features of the `examples`' table. One with none is refused, unless it is `beside_encoded` columns."""
    from tailmargin.data import rare_cells  # they bring pandas, which is slow to import
    from tailmargin.data.columns import Columns
    from tailmargin.data.table import Table
    from tailmargin.model.readers.table import TableReader

    keep_row_numbers = not (options.searches or beside_encoded)
    columns = Columns.of(table, labels, keep_row_numbers, beside_encoded)
    if not options.keep_examples:
        spelling = table.dialect.spelling
        wider = [each for each in (examples.source, examples.pool) if isinstance(each, Table)]
        with_rare, columns = columns, rare_cells.without_rare_cells(columns, table, examples.targets.groups, wider)
        if not columns.used and not beside_encoded:
            raise InputError(
                f"{table.title} has only cells that few rows share, which a model leaves out. Add rows."
                + rare_cells.keeping_advice(spelling)
            )
        rare_cells.warn_of_rare_cells(with_rare, columns, spelling)
    if not columns.used:
        return None
    values = columns.encode(table, Notes())
    if not options.keep_examples:
        values = rare_cells.with_exceptions_rounded(columns, values)
    return FitFeatures(
        reader=TableReader(columns, table.dialect.file_choices),
        values=values,
        indicators=columns.indicators,
        leaks=leaks_in_table(columns, values, labels),
        times=columns.first_dates(values),
    )


def _combined_features(
    examples: Examples, labels: Array, leaks: Leaks, options: FitOptions, progress: Progress
) -> FitFeatures:
    """Return the features of the parts that held-out scores favour. A part that wins alone is read as it is alone."""
    from tailmargin.model.readers.combined import CombinedReader

    encoded = examples.inputs.encoded
    scale = "auto" if options.scale is None else options.scale
    parts = [Part.of(values, scale) for values in encoded.values()]
    names = list(encoded)
    table = _table_features(examples.inputs.others, labels, examples, options, beside_encoded=True)
    times = None
    if table is not None:
        parts.append(Part.of(table.values, scale, table.indicators))
        names.append(OTHER_COLUMNS)
        leaks = replace(leaks, columns=table.leaks.columns)
        times = table.times

    first_of_each_class = np.unique(labels, return_index=True)[1]
    classes = examples.targets.classes[examples.targets.labels[first_of_each_class]]
    strays = find_strays(classes, np.bincount(labels), options.objective).mask
    shares = choose_shares(parts, replace(examples.targets, labels=labels), strays, times, options, progress)
    named_shares = dict(zip(names, shares.round(4).tolist()))
    columns = tuple(name for name, share in zip(encoded, shares) if share)
    if table is not None and not columns:
        return replace(table, leaks=leaks, shares=named_shares)

    values, scaling = side_by_side(parts, shares)
    no_indicators = np.zeros(values.shape[1], dtype=bool)
    reader = examples.reader
    assert isinstance(reader, EncoderReader)
    if np.count_nonzero(shares) == 1:
        return FitFeatures(replace(reader, columns=columns), values, no_indicators, leaks, times, named_shares)
    others: Any = table.reader if table is not None and shares[-1] else None
    reader = CombinedReader(reader.saved, columns, reader.white, reader.choices, built=reader.built, others=others)
    return FitFeatures(reader, values, no_indicators, leaks, times, named_shares, scaling)
