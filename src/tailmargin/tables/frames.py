"""The frames and columns of polars, Arrow and the other libraries that narwhals knows, as those of pandas."""

from typing import Any

import pandas as pd
import pyarrow
from pyarrow import compute

from tailmargin.exceptions import InputError

# Those of the years 1 to 9999, counted from 1970.
_FIRST_DAY = -719_162
_LAST_DAY = 2_932_896


def as_pandas(data: Any) -> Any:
    """Return another library's frame or column as that of pandas, with its names and types. All else stays as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, pyarrow.RecordBatch):
        return frame_of_arrow(data)
    if isinstance(data, pyarrow.Array):
        return _series_of_arrow(data)
    import narwhals.stable.v2 as narwhals  # which reading a file need not wait for

    wrapped = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise InputError("The frame is lazy, and has no rows yet. Collect it first.")
    if isinstance(wrapped, narwhals.DataFrame):
        return frame_of_arrow(wrapped.to_arrow())
    if isinstance(wrapped, narwhals.Series):
        return _series_of_arrow(wrapped.to_arrow()).rename(wrapped.name or None)
    return data


def frame_of_arrow(table: Any) -> pd.DataFrame:
    """Return an Arrow table or batch as a frame. Any index of pandas that it holds is a column, if that has a name."""
    kept = [index for index, name in enumerate(table.schema.names) if not name.startswith("__index_level_")]
    frame = pd.DataFrame({index: _series_of_arrow(table.column(index)) for index in kept})
    return frame.set_axis([table.schema.names[index] for index in kept], axis=1)


def cells_of(column: pd.Series) -> Any:
    """Return a column's array. One of Arrow's types gives what the same column of an Arrow table would."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind != "U":
        return _series_of_arrow(pyarrow.array(column)).array
    return column.array


def _series_of_arrow(column: Any) -> pd.Series:
    """Return an Arrow column as a series. Whole numbers beside nulls stay exact, where Arrow would make them floats."""
    if pyarrow.types.is_integer(column.type):
        values = column.fill_null(0).to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(values, column.is_null().to_numpy(zero_copy_only=False), copy=True))
    if pyarrow.types.is_time(column.type):  # Python's own times have no nanoseconds
        return column.cast(pyarrow.time64("us"), safe=False).to_pandas()
    if pyarrow.types.is_date32(column.type):  # A database's "infinity" is no day, and so a gap.
        days = column.cast(pyarrow.int32()).fill_null(0).to_numpy(zero_copy_only=False)
        return compute.if_else((days >= _FIRST_DAY) & (days <= _LAST_DAY), column, None).to_pandas()
    if pyarrow.types.is_timestamp(column.type):
        ticks = column.cast(pyarrow.int64()).fill_null(0).to_numpy(zero_copy_only=False)
        return compute.if_else(abs(ticks) < 2**63 - 1, column, None).to_pandas()
    if pyarrow.types.is_dictionary(column.type) and isinstance(column.type.value_type, pyarrow.BaseExtensionType):
        # Arrow cannot make categories of such values as the intervals of `pandas.cut`.
        whole = column.combine_chunks() if isinstance(column, pyarrow.ChunkedArray) else column
        codes = whole.indices.fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, pyarrow.chunked_array([whole.dictionary]).to_pandas()))
    return column.to_pandas()
