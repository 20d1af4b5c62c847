"""The reader of a model that was trained on several texts, or on texts or images beside other columns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from tailmargin.checks import Array
from tailmargin.encoders.devices import default_devices
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import Notes, warn_of
from tailmargin.linalg import blocks
from tailmargin.model.readers.accept import as_table
from tailmargin.model.readers.encoded import BLOCK_SIZES, EncoderReader
from tailmargin.model.readers.table import TableReader
from tailmargin.tables.columns import Columns
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.table import Table


@dataclass(frozen=True, eq=False)
class CombinedReader(EncoderReader):
    """Gives the encoder's features of each of its `columns` in turn, and then those that `others` gives.

    The parts' weights are in the scorer's scaling.
    """

    kind = "combined"

    others: TableReader | None = None

    @property
    def needed_columns(self) -> list[str]:
        return [*self.columns, *(self.others.needed_columns if self.others else ())]

    @property
    def feature_count(self) -> int | None:
        of_one_column = super().feature_count
        if of_one_column is None:
            return None
        return len(self.columns) * of_one_column + (self.others.feature_count if self.others else 0)

    def column_names(self) -> list[str | None]:
        if self.others is None or self.feature_count is None:
            return []
        return [*[None] * (self.feature_count - self.others.feature_count), *self.others.column_names()]

    @property
    def table_columns(self) -> Columns | None:
        return None if self.others is None else self.others.columns

    def with_table_columns(self, columns: Columns) -> Self:
        assert self.others is not None
        return replace(self, others=self.others.with_table_columns(columns) if columns.used else None)

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Array]:
        def encode(examples: Raw) -> Array:
            return self.encoder.features(examples, default_devices(), cached=False, notes=notes)

        table = self._table(inputs, dialect)
        for rows in blocks(len(table), BLOCK_SIZES[self.noun]):
            yield self._features(table[rows], encode, notes)

    def features(self, inputs: Any, devices: Sequence[str] | None = None) -> Array:
        notes = Notes()
        table = self._table(inputs, Dialect())
        features = self._features(table, partial(self.encoder.features, devices=devices or default_devices()), notes)
        warn_of(notes)
        return features

    def _table(self, inputs: Any, dialect: Dialect) -> Table:
        return as_table(inputs, self.needed_columns, dialect).select(self.needed_columns)

    def _features(self, table: Table, encode: Callable[[Raw], Array], notes: Notes) -> Array:
        # The other columns are read first, since a mistake in them shows before the encoder is loaded.
        others = [] if self.others is None else list(self.others.feature_blocks(table, notes, table.dialect))
        encoded = [encode(self.examples_in(table, (name,))) for name in self.columns]
        return np.hstack([*encoded, *others])

    def to_fields(self) -> dict[str, Any]:
        return {**super().to_fields(), "others": None if self.others is None else self.others.to_fields()}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        others = None if fields["others"] is None else TableReader.from_fields(fields["others"])
        return replace(super().from_fields(fields), others=others)
