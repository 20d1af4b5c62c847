"""Rows that have been seen and a pool of others, as points in one space that no label has shaped."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.auto.encoding import frozen_reader
from tailmargin.auto.options import EncoderChoice
from tailmargin.auto.weighting import Part, side_by_side
from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.origin import Header
from tailmargin.examples.texts import Texts
from tailmargin.geometry.scaling import candidate_scalings
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.table import TableReader
from tailmargin.tables.combined import Combined
from tailmargin.tables.table import Table
from tailmargin.unlabelled.sample import stacked


@dataclass(frozen=True, eq=False)
class Points:
    """The `values` (n, d) of several sets of rows, one after another. The `reader` is their encoder's, if any."""

    values: Any
    reader: Reader

    @classmethod
    def of(cls, sets: Sequence[Any], scale: bool | str, encoder: EncoderChoice) -> "Points":
        """Return the points of these `sets`, which are all tables, sparse matrices, texts, images or `Combined`."""
        first = sets[0]
        if isinstance(first, Texts | Images):
            reader = frozen_reader(first, Header(), encoder)
            return cls(stacked(*(reader.features(each) for each in sets)), reader)
        if isinstance(first, Combined):
            values = _combined_values(sets, scale, encoder)
        else:
            values, indicators = (stacked(*sets), np.zeros(0)) if sparse.issparse(first) else _table_values(sets)
            values = candidate_scalings(values, scale, indicators)[0].apply(values)
        return cls(values, MatrixReader(values.shape[1]))


def _table_values(tables: Sequence[Table], may_have_none: bool = False) -> tuple[Array, Array]:
    """Return the tables' features (n, d) and a mask (d,) of the indicators. The longest decides the columns' kinds."""
    reader = TableReader.learn(max(tables, key=len), may_have_none=may_have_none)
    if not reader.feature_count:
        return np.empty((sum(map(len, tables)), 0)), np.empty(0, dtype=bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about new categories, and a matrix whose columns are matched by position
        return stacked(*map(reader.features, tables)), reader.columns.indicators


def _combined_values(sets: Sequence[Combined], scale: bool | str, encoder: EncoderChoice) -> Array:
    """Return the features (n, d) of each encoded column and of the other columns, with equal shares."""
    reader = frozen_reader(sets[0], Header(), encoder)
    columns = zip(*(each.encoded.values() for each in sets))
    parts = [Part.of(stacked(*(reader.features(raw) for raw in column)), scale) for column in columns]
    others, indicators = _table_values([each.others for each in sets], may_have_none=True)
    if len(indicators):
        parts.append(Part.of(others, scale, indicators))
    values, scaling = side_by_side(parts, np.full(len(parts), 1 / len(parts)))
    return scaling.apply(values)
