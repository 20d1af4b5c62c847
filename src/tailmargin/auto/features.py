"""From examples of any kind to the features that a model is fitted on."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.auto.encoding import Encoded, encode
from tailmargin.auto.fit_features import FitFeatures
from tailmargin.auto.options import FitOptions
from tailmargin.auto.relevance import Relevance
from tailmargin.auto.table_features import table_features
from tailmargin.auto.weighting import Part, choose_shares, side_by_side
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.examples.texts import Texts
from tailmargin.flaws.leaks import Leaks, leaks_in_texts
from tailmargin.margin.task import Progress, no_progress
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.tables.combined import Combined, texts_of
from tailmargin.tables.kinds import EMBEDDING

OTHER_COLUMNS = "other columns"  # what those that are not encoded are called among the shares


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
            features = table_features(inputs, examples, options)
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
        relevance = replace(table.relevance, useless=table.relevance.useless | is_other, unrelated=unrelated)
        return replace(table, relevance=relevance)
    whole = table.scalings(options.scale)[0]
    scales = np.full(len(owners), np.inf)
    for mask, part, share in zip(masks.values(), parts, shares):
        scales[mask] = part.scaling.scales / np.sqrt(share) if share else np.inf
    return replace(table, scaling=replace(whole, scales=scales), relevance=Relevance(isolated=table.relevance.isolated))


def _combined_features(
    examples: Examples, encoded: Encoded, leaks: Leaks, options: FitOptions, progress: Progress
) -> FitFeatures:
    """Return the features of the parts that held-out scores favour. A part that wins alone is read as it is alone."""
    from tailmargin.model.readers.combined import CombinedReader

    by_column = encoded.values.encoded
    scale = "auto" if options.scale is None else options.scale
    parts = [Part.of_embedding(values, scale) for values in by_column.values()]
    names = list(by_column)
    table = table_features(encoded.values.others, examples, options, may_have_none=True)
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
    isolated = no_indicators.copy()
    if table is not None and shares[-1]:
        isolated[-table.values.shape[1] :] = table.relevance.isolated
    relevance = Relevance(isolated=isolated)
    return FitFeatures(reader, values, no_indicators, leaks, times, named_shares, scaling, relevance=relevance)
