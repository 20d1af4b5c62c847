"""The features of further inputs, such as unlabelled or test rows, read as the training examples were."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scipy import sparse

from tailmargin.data.dialect import Dialect
from tailmargin.data.notes import Notes, warn_of
from tailmargin.encoders.devices import default_devices
from tailmargin.exceptions import InputError
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.unlabelled.sample import stacked


def row_count(inputs: Any) -> int:
    """Return how many examples there are in a matrix, a table or a list."""
    return inputs.shape[0] if sparse.issparse(inputs) else len(inputs)


def features_of(reader: Reader, inputs: Any, devices: Sequence[str] | None = None) -> Any:
    """Return the features (n, d) of all the `inputs`. An encoder uses its cache, and by default every device."""
    if isinstance(reader, EncoderReader):
        return reader.dataset_features(inputs, devices or default_devices())
    notes = Notes()
    parts = list(reader.feature_blocks(inputs, notes, Dialect()))
    warn_of(notes)
    return parts[0] if len(parts) == 1 else stacked(*parts)


def python_pool(pool: Any, name: str, rows: Any, dialect: Dialect) -> Any:
    """Return the argument of this `name` as a table to go with the labelled `rows`, if there are any.

    The `rows` are as `checked_rows` returns them. Beside a frame, a frame keeps its own names. Anything else is matched
    by position. Beside sparse rows, the pool is sparse too.
    """
    import pandas as pd  # pandas and scikit-learn take a second to import

    from tailmargin.data.python_data import checked_rows
    from tailmargin.data.table import Table

    try:
        pool = checked_rows(pool)
    except (TypeError, ValueError) as error:
        cause = str(error).split("\n")[0].rstrip(":.")
        raise InputError(f"{name} must be a frame or an array with a row for each example, as X is. {cause}.") from None
    if rows is None:
        return pool if sparse.issparse(pool) else Table.of(pool, name, dialect=dialect)
    columns = Table.of(rows[:0].toarray() if sparse.issparse(rows) else rows[:0]).columns
    if isinstance(pool, pd.DataFrame) and isinstance(rows, pd.DataFrame):
        return Table.of(pool, name, dialect=dialect)
    if pool.shape[1] != len(columns):
        raise InputError(f"{name} has {pool.shape[1]:,} columns and X has {len(columns):,}. Give it the columns of X.")
    if sparse.issparse(rows):
        return checked_rows(sparse.csr_array(pool, dtype=float))
    return replace(Table.of(pool.toarray() if sparse.issparse(pool) else pool, name, dialect=dialect), columns=columns)
