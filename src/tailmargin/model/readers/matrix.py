"""The reader of a model that was trained on a ready matrix of features."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from tailmargin.checks import check_finite
from tailmargin.exceptions import InputError, Notes
from tailmargin.model.readers.accept import as_rows
from tailmargin.model.readers.base import Reader
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.kinds import NUMBER, matrix_columns

UNNAMED_COLUMNS_FIX = (
    "The model was fitted on columns without names, so call them x0, x1 and so on in the order of training, "
    "or give an .npz file."
)


@dataclass(frozen=True)
class MatrixReader(Reader):
    """Passes on dense or sparse rows of `width` finite numbers. In a file, their columns are x0, x1 and so on.

    `released` is as in `Columns`.
    """

    kind = "matrix"

    width: int
    released: bool = False

    @property
    def needed_columns(self) -> list[str]:
        return matrix_columns(self.width)

    @property
    def training_columns(self) -> list[str]:
        return self.needed_columns

    def column_names(self) -> list[str | None]:
        return [*self.needed_columns]

    @property
    def feature_count(self) -> int:
        return self.width

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Any]:
        from tailmargin.tables.column import Column  # they bring pandas, which is slow to import
        from tailmargin.tables.columns import Columns
        from tailmargin.tables.table import Table

        rows = as_rows(inputs)
        if isinstance(rows, Table) and rows.matrix is None:
            columns = Columns([Column(name, NUMBER) for name in self.needed_columns], released=self.released)
            yield columns.encode(rows.select(self.needed_columns, UNNAMED_COLUMNS_FIX), notes)
        elif isinstance(rows, Table):
            yield self._checked(rows.matrix, rows.title)
        else:
            yield self._checked(rows, "X")

    def _checked(self, X: Any, title: str) -> Any:
        check_width(title, X.shape[1], self.width)
        if sparse.issparse(X):
            return X
        try:
            X = np.asarray(X)
            X = X if X.dtype.kind == "f" else X.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"This model reads numbers, and {title} holds something else. Give it features.") from None
        check_finite(X, title)
        return X

    def to_fields(self) -> dict[str, Any]:
        return {"width": self.width, "released": self.released}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(int(fields["width"]), fields.get("released", True))


def check_width(title: str, found: int, trained: int) -> None:
    """Refuse the matrix that messages call `title` unless it has as many columns as the training one."""
    if found != trained:
        raise InputError(f"{title} has {found} features and the model was fitted on {trained}. Give the same features.")
