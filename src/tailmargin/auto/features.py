"""The features of the examples that a model is fitted on."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from tailmargin.auto.encoding import Encoded, encode
from tailmargin.auto.options import FitOptions
from tailmargin.auto.relevance import Relevance
from tailmargin.auto.weighting import Part, choose_shares, side_by_side
from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.examples.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.flaws.leaks import Leaks, leaks_in_table, leaks_in_texts
from tailmargin.geometry.bounds import Bounds
from tailmargin.geometry.scaling import Scaling, candidate_scalings
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.tables.combined import Combined, texts_of
from tailmargin.tables.dialect import RULES
from tailmargin.tables.kinds import CATEGORY, DATE, EMBEDDING, RECODES_LABEL

if TYPE_CHECKING:
    from tailmargin.model.readers.table import TableReader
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
    bounds, relevance : the range within which a table's values count, and which of its columns do.
    """

    reader: Reader
    values: Any
    indicators: Array
    leaks: Leaks
    times: Array | None = None
    shares: dict[str, float] | None = None
    scaling: Scaling | None = None
    bounds: Bounds | None = None
    relevance: Relevance = field(default_factory=Relevance)

    def scalings(self, scale: bool | str, without: Array | bool = False) -> list[Scaling]:
        """Return the `candidate_scalings` that use neither the useless features nor those `without` (d,)."""
        unused = np.broadcast_to(self.relevance.useless | without, self.indicators.shape)
        return candidate_scalings(self.values, scale, self.indicators, self.bounds, unused)

    def without(self, useless: Array | None) -> "FitFeatures":
        """Return the same features, of which any that are marked as `useless` (d,) do not count."""
        if useless is None:
            return self
        scaling = self.scaling and replace(self.scaling, scales=np.where(useless, np.inf, self.scaling.scales))
        relevance = replace(self.relevance, useless=self.relevance.useless | useless)
        return replace(self, scaling=scaling, relevance=relevance)

    def watched(self, scaling: Scaling) -> Scaling:
        """Return the `scaling` with unrelated measurements left to novelty, since a new class may differ just there."""
        columns = self.reader.table_columns
        if columns is None or not len(self.relevance.unrelated):
            return scaling
        is_measured = ~np.isin(columns.kinds, (CATEGORY, DATE))
        return scaling.watching(self.relevance.unrelated.any(axis=0) & is_measured, self.values)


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
            return _with_embeddings_weighted(features, examples, options, progress)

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

    labels = examples.labels
    keep_row_numbers = not (options.searches or may_have_none)
    reader = TableReader.learn(table, labels, keep_row_numbers=keep_row_numbers, may_have_none=may_have_none)
    if not options.keep_examples:
        reader = reader.with_table_columns(_without_rare_cells(reader.columns, table, examples, may_have_none))
    return features_of_table(reader, table, examples, may_have_none) if reader.feature_count else None


def features_of_table(
    reader: "TableReader", table: "Table", examples: Examples, may_have_none: bool = False
) -> FitFeatures | None:
    """Return the features that the `reader` gives the `examples`' `table`, less any column that recodes the label.

    The last column is kept even so, unless the table `may_have_none`.
    """
    labels = examples.labels
    values = reader.training_features(table)
    columns = reader.columns
    leaks = leaks_in_table(columns, values, examples.classes, labels)
    if table.dialect.rules < RULES or columns.released:
        return FitFeatures(reader, values, columns.indicators, Leaks(leaks.columns), columns.first_dates(values))

    recodings = [name for name in leaks.recodings if table.find(name) not in table.given_kinds]
    leaks = replace(leaks, recodings=tuple(recodings) if len(recodings) < len(columns.used) or may_have_none else ())
    if leaks.recodings:
        values = values[:, ~np.isin(np.array(reader.column_names()), leaks.recodings)]
        columns = columns.leaving_out(leaks.recodings, RECODES_LABEL)
        reader = reader.with_table_columns(columns)
    if not columns.used:
        leaks.warn(table.dialect.spelling)
        return None

    bounds = columns.bounds(values, labels)
    if bounds is not None:
        _warn_of_wild_cells(bounds.far_beyond(values), reader, table)
    relevance = Relevance.of(columns, values, labels, columns.embedded(values))
    times = columns.first_dates(values)
    return FitFeatures(reader, values, columns.indicators, leaks, times, bounds=bounds, relevance=relevance)


def _warn_of_wild_cells(is_wild: Array, reader: Reader, table: "Table") -> None:
    """Name the first of the cells whose features are in the mask `is_wild` (N, d), and count the others."""
    rows, features = np.nonzero(is_wild)
    if len(rows):
        name = reader.column_names()[features[0]]
        cell = table.cell_error(int(rows[0]), table.find(str(name)), "lies far from the column's other values")
        others = f" So do {len(rows) - 1:,} more cells." if len(rows) > 1 else ""
        warnings.warn(f"{cell}, and counts only as an extreme one.{others}", stacklevel=2)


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


def _with_embeddings_weighted(
    table: FitFeatures, examples: Examples, options: FitOptions, progress: Progress
) -> FitFeatures:
    """Return a table's features with a share for each column of embeddings, which would outnumber the other columns."""
    columns = table.reader.table_columns
    assert columns is not None
    names = columns.names(EMBEDDING)
    if not names or len(columns.used) == 1 or not options.scale:
        return table
    owners = np.where(columns.kinds == EMBEDDING, np.array(table.reader.column_names()), OTHER_COLUMNS)
    masks = {name: owners == name for name in dict.fromkeys(owners.tolist())}
    masks = {name: mask for name, mask in masks.items() if (mask > table.relevance.useless).any()}
    if len(masks) < 2:
        return table
    parts = [
        Part.of(table.values[:, mask], table.scalings(options.scale, ~mask)[0].take(mask), name not in names)
        for name, mask in masks.items()
    ]
    shares = choose_shares(parts, examples, table.times, options, progress)
    table = replace(table, shares=dict(zip(masks, shares.round(4).tolist())))
    if np.count_nonzero(shares) == 1:
        is_other = ~list(masks.values())[shares.argmax()]
        unrelated = table.relevance.unrelated if not is_other[owners == OTHER_COLUMNS].any() else Relevance().unrelated
        return replace(table, relevance=Relevance(table.relevance.useless | is_other, unrelated))
    whole = table.scalings(options.scale)[0]
    scales = np.full(len(owners), np.inf)
    for mask, part, share in zip(masks.values(), parts, shares):
        scales[mask] = part.scaling.scales / np.sqrt(share) if share else np.inf
    return replace(table, scaling=replace(whole, scales=scales), relevance=Relevance())


def _combined_features(
    examples: Examples, encoded: Encoded, leaks: Leaks, options: FitOptions, progress: Progress
) -> FitFeatures:
    """Return the features of the parts that held-out scores favour. A part that wins alone is read as it is alone."""
    from tailmargin.model.readers.combined import CombinedReader

    by_column = encoded.values.encoded
    scale = "auto" if options.scale is None else options.scale
    parts = [Part.of_embedding(values, scale) for values in by_column.values()]
    names = list(by_column)
    table = _table_features(encoded.values.others, examples, options, may_have_none=True)
    times = None
    if table is not None:
        parts.append(Part.of(table.values, table.scalings(scale)[0], is_table=True))
        names.append(OTHER_COLUMNS)
        leaks = replace(table.leaks, hold_labels=leaks.hold_labels)
        times = table.times

    shares = choose_shares(parts, examples, times, options, progress)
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
