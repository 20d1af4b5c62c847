"""The features of the examples that a model is fitted on."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from tailmargin.auto.encoding import Encoded, encode
from tailmargin.auto.options import FitOptions
from tailmargin.auto.weighting import Part, choose_shares, side_by_side
from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.examples.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.flaws.leaks import Leaks, leaks_in_table, leaks_in_texts
from tailmargin.flaws.strays import find_strays
from tailmargin.geometry.scaling import Scaling
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.tables.combined import Combined, texts_of

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns
    from tailmargin.tables.table import Table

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
    examples: Examples, options: FitOptions, progress: Progress = no_progress, encoded: Encoded | None = None
) -> FitFeatures:
    """Return the features of the `examples`, and the reader that will give those of new ones.

    A caller that has `encoded` the examples already passes that on.
    """
    inputs = examples.inputs
    if encoded is None:
        if isinstance(inputs, Texts | Images | Combined):
            encoded = encode(examples, options.encoder)
        elif isinstance(inputs, np.ndarray) or sparse.issparse(inputs):
            encoded = Encoded(MatrixReader(inputs.shape[1]), inputs)
        else:
            features = _table_features(inputs, examples, options)
            assert features is not None
            return features

    texts = texts_of(inputs)
    leaks = Leaks() if texts is None else leaks_in_texts(texts, examples.classes, examples.labels)
    if isinstance(encoded.values, Combined):
        return _combined_features(examples, encoded, leaks, options, progress)
    return FitFeatures(encoded.reader, encoded.values, np.zeros(encoded.values.shape[1], dtype=bool), leaks)


def describe_shares(shares: dict[str, float]) -> str:
    """Return a sentence on how much each part counts."""
    parts = [f"{name} {share:.0%}" if share else f"{name} not used" for name, share in shares.items()]
    return f"Weighted by held-out scores: {', '.join(parts)}."


def _table_features(
    table: "Table", examples: Examples, options: FitOptions, may_have_none: bool = False
) -> FitFeatures | None:
    """Return the features of the `examples`' table. One with none is refused, unless it `may_have_none`."""
    from tailmargin.model.readers.table import TableReader  # it brings pandas, which is slow to import

    keep_row_numbers = not (options.searches or may_have_none)
    reader = TableReader.learn(table, examples.labels, keep_row_numbers=keep_row_numbers, may_have_none=may_have_none)
    if not options.keep_examples:
        reader = reader.with_table_columns(_without_rare_cells(reader.columns, table, examples, may_have_none))
    if not reader.feature_count:
        return None
    values = reader.training_features(table)
    columns = reader.columns
    leaks = leaks_in_table(columns, values, examples.labels)
    return FitFeatures(reader, values, columns.indicators, leaks, times=columns.first_dates(values))


def _without_rare_cells(columns: "Columns", table: "Table", examples: Examples, may_have_none: bool) -> "Columns":
    """Return the `columns` of the examples' table without what few rows share, and say what that costs."""
    from tailmargin.tables import rare_cells
    from tailmargin.tables.table import Table

    spelling = table.dialect.spelling
    wider = [each for each in (examples.whole_table, examples.pool) if isinstance(each, Table)]
    shared = rare_cells.without_rare_cells(columns, table, examples.groups, wider)
    if not shared.used and not may_have_none:
        raise InputError(
            f"{table.title} has only cells that few rows share, which a model leaves out. Add rows."
            + rare_cells.keeping_advice(spelling)
        )
    rare_cells.warn_of_rare_cells(columns, shared, spelling)
    return shared


def _combined_features(
    examples: Examples, encoded: Encoded, leaks: Leaks, options: FitOptions, progress: Progress
) -> FitFeatures:
    """Return the features of the parts that held-out scores favour. A part that wins alone is read as it is alone."""
    from tailmargin.model.readers.combined import CombinedReader

    by_column = encoded.values.encoded
    scale = "auto" if options.scale is None else options.scale
    parts = [Part.of(values, scale) for values in by_column.values()]
    names = list(by_column)
    table = _table_features(encoded.values.others, examples, options, may_have_none=True)
    times = None
    if table is not None:
        parts.append(Part.of(table.values, scale, table.indicators))
        names.append(OTHER_COLUMNS)
        leaks = replace(leaks, columns=table.leaks.columns)
        times = table.times

    strays = find_strays(examples.classes, examples.counts, options.objective).mask
    shares = choose_shares(parts, examples, strays, times, options, progress)
    named_shares = dict(zip(names, shares.round(4).tolist()))
    columns = tuple(name for name, share in zip(by_column, shares) if share)
    if table is not None and not columns:
        return replace(table, leaks=leaks, shares=named_shares)

    values, scaling = side_by_side(parts, shares)
    no_indicators = np.zeros(values.shape[1], dtype=bool)
    reader = encoded.reader
    assert isinstance(reader, EncoderReader)
    if np.count_nonzero(shares) == 1:
        return FitFeatures(replace(reader, columns=columns), values, no_indicators, leaks, times, named_shares)
    others: Any = table.reader if table is not None and shares[-1] else None
    reader = CombinedReader(reader.saved, columns, reader.white, reader.choices, built=reader.built, others=others)
    return FitFeatures(reader, values, no_indicators, leaks, times, named_shares, scaling)
