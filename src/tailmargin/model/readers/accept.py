"""What a user passes from Python, as the kind of input that a model reads, or else an error that says what to pass."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.examples.images import FULL_WHITE, Images, is_image, white_level
from tailmargin.examples.texts import Raw, Texts, joined
from tailmargin.exceptions import InputError
from tailmargin.spelling import quoted
from tailmargin.tables.combined import Combined
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.kinds import EMBEDDING

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns
    from tailmargin.tables.table import Table

TEXT_COLUMN = "text"  # where the commands look for the texts of a model that was fitted on a list


def with_records_as_table(inputs: Any, columns: "Columns | None", dialect: Dialect) -> Any:
    """Return a dict or a list of dicts as a `Table`, for a model with any table's `columns`. All else stays."""
    from tailmargin.tables.records import are_records, frame_of_records  # they bring pandas
    from tailmargin.tables.table import Table

    if not are_records(inputs):
        return inputs
    frame = frame_of_records(inputs, columns.names(EMBEDDING) if columns else ())
    _refuse_no_rows(frame)
    return Table.of(frame, dialect=dialect)


def as_rows(inputs: Any) -> Any:
    """Return `inputs` as a `Table` if it is one, or else as a data frame, an array (n, d) or a sparse matrix."""
    from tailmargin.tables.frames import as_pandas  # pandas and scikit-learn take a second to import
    from tailmargin.tables.python_data import checked_rows
    from tailmargin.tables.table import Table

    if isinstance(inputs, Table | Combined):
        return inputs if isinstance(inputs, Table) else inputs.table
    inputs = as_pandas(inputs)
    _refuse_no_rows(inputs)
    try:
        return checked_rows(inputs)
    except (TypeError, ValueError):
        raise _wrong_kind(inputs, "rows of features", "a data frame, or an array with a row for each example") from None


def as_table(inputs: Any, columns: Sequence[str], dialect: Dialect) -> "Table":
    """Return a frame as a `Table`, for a model that needs these `columns`."""
    table = _table_or_none(inputs, dialect)
    if table is None:
        raise _wrong_kind(inputs, "several columns", f"a data frame with {quoted(columns)}")
    return table


def _table_or_none(inputs: Any, dialect: Dialect | None = None) -> "Table | None":
    import pandas as pd

    from tailmargin.tables.frames import as_pandas
    from tailmargin.tables.table import Table

    if isinstance(inputs, Table | Combined):
        return inputs if isinstance(inputs, Table) else inputs.table
    frame = as_pandas(inputs)
    if not isinstance(frame, pd.DataFrame):
        return None
    _refuse_no_rows(frame)
    return Table.of(frame, dialect=dialect)


def holds_strings(X: Any) -> bool:
    """Return whether `X` is a plain list or column of strings."""
    is_sequence = isinstance(X, list | tuple) or getattr(X, "ndim", None) == 1
    return is_sequence and isinstance(next(iter(X), None), str)


def holds_images(X: Any) -> bool:
    """Return whether `X` is a stack of images, or a list that mostly holds images or their paths."""
    if getattr(X, "ndim", 1) != 1 or not hasattr(X, "__len__"):
        return getattr(X, "ndim", 0) > 2

    def is_an_image(item: Any) -> bool:
        if isinstance(item, str):
            return is_image(item) or os.path.isfile(item)
        return isinstance(item, os.PathLike | Image.Image) or np.ndim(item) > 1

    return 2 * sum(map(is_an_image, X)) > len(X)


def as_texts_or_images(X: Any, noun: str | None = None) -> Raw:
    """Return a training list as "texts" or "images". With no such `noun`, the items show which they are."""
    if noun == "texts" or (noun is None and not holds_images(X)):
        return as_texts(X, (TEXT_COLUMN,))
    images = as_images(X, FULL_WHITE)
    paths = [os.fspath(item) for item in images.items if isinstance(item, str | os.PathLike)]
    return Images(images.items, white_level(paths))


def as_texts(inputs: Any, columns: Sequence[str]) -> Texts:
    """Return the texts in `inputs`: a string, a list of them, or a table's `columns` joined. A gap is empty."""
    import pandas as pd

    from tailmargin.tables.frames import as_pandas
    from tailmargin.tables.table import text_of

    if isinstance(inputs, Texts):
        return inputs
    if isinstance(inputs, pd.Series) and set(columns) <= set(inputs.index):  # one row of a frame
        inputs = inputs.to_frame().T
    if (table := _table_or_none(inputs)) is not None:
        return joined([Texts(table.texts(column)) for column in columns])
    inputs = as_pandas(inputs)
    fix = f"a list of strings, or a data frame with the column {quoted(columns)}"
    items = _listed(inputs, str)
    are_texts = all(isinstance(item, str) or (pd.api.types.is_scalar(item) and pd.isna(item)) for item in items)
    if not len(items) or not are_texts:
        raise _wrong_kind(inputs, "texts", fix)
    if all(isinstance(item, str) and is_image(item) and os.path.isfile(item) for item in items):
        raise InputError(f"This model reads texts, and was given the paths of images. Give it {fix}.")
    return Texts(np.array(list(map(text_of, items)), dtype=object))


def as_images(inputs: Any, white: int, columns: Sequence[str] = ()) -> Images:
    """Return the images in `inputs`: a path or a PIL image, a list of them, or a uint8 array of n images.

    A table holds their paths in the one of `columns`, or without that in its only column of such paths.
    """
    if isinstance(inputs, Images):
        return Images(inputs.items, white)
    if not isinstance(inputs, np.ndarray | list):
        from tailmargin.tables.encoded_columns import image_column, images_in
        from tailmargin.tables.frames import as_pandas

        if (table := _table_or_none(inputs)) is not None:
            return images_in(table, image_column(table, columns), white)
        inputs = as_pandas(inputs)
    if isinstance(inputs, np.ndarray) and inputs.dtype == np.uint8 and inputs.size:
        # Three axes with three or four values in the last are one colour image, and not a stack of grey ones.
        if (inputs.ndim == 3 and inputs.shape[2] > 4) or (inputs.ndim == 4 and inputs.shape[3] == 3):
            return Images(inputs, white)
        if inputs.ndim == 3:
            raise InputError(
                f"An array of shape {inputs.shape} looks like one image. Give a stack, such as image[None]."
            )
    kinds = (str, os.PathLike, Image.Image)
    items = _listed([*map(_as_picture, inputs)] if isinstance(inputs, list | tuple) else inputs, *kinds)
    are_images = np.array([isinstance(item, kinds) for item in items], dtype=bool)
    if are_images.any() and not are_images.all():
        position = are_images.argmin()
        raise InputError(f"Item {position} of the images is {items[position]!r:.60}. Give its path, or remove it.")
    if not are_images.any():
        raise _wrong_kind(inputs, "images", "a list of paths or of PIL images, or a uint8 array in which white is 255")
    for item in items:
        if not isinstance(item, Image.Image) and not os.path.isfile(item):
            cause = "is a folder" if os.path.isdir(item) else "is not a file"
            raise InputError(f"This model reads images, and {str(item)[:200]!r} {cause}. Give it the images' paths.")
    return Images(items, white)


def _as_picture(item: Any) -> Any:
    """Return a uint8 array of one grey or colour image as a PIL image, and anything else as it is."""
    is_pixels = isinstance(item, np.ndarray) and item.dtype == np.uint8 and item.ndim > 1
    return Image.fromarray(item) if is_pixels and item.shape[2:] in ((), (3,), (4,)) else item


def _refuse_no_rows(inputs: Any) -> None:
    if getattr(inputs, "shape", ())[:1] == (0,):
        raise InputError(f"This model was given {_described(inputs)}, which has no rows. Give it at least one.")


def _listed(inputs: Any, *single_kinds: type) -> Array:
    """Return the items (n,) of a collection, or the one item of `single_kinds`. Anything else has none."""
    if isinstance(inputs, single_kinds):
        items = [inputs]
    elif isinstance(inputs, Iterable) and getattr(inputs, "ndim", 1) == 1 and not isinstance(inputs, Mapping | set):
        items = list(inputs)
    else:
        items = []
    return np.fromiter(items, dtype=object, count=len(items))


def _wrong_kind(inputs: Any, reads: str, fix: str) -> InputError:
    return InputError(f"This model reads {reads}, and was given {_described(inputs)}. Give it {fix}.")


def _described(inputs: Any) -> str:
    """Return a few words on what a user passed."""
    kind = type(inputs).__name__
    if isinstance(inputs, Images | Texts):
        return inputs.noun
    if isinstance(inputs, str | Path):
        return f"{str(inputs)[:60]!r}"
    if isinstance(inputs, np.ndarray) or sparse.issparse(inputs):
        return f"an array of {inputs.dtype} with shape {inputs.shape}"
    if hasattr(inputs, "shape"):
        return f"a {kind} of shape {tuple(inputs.shape)}"
    if isinstance(inputs, list | tuple):
        return f"a {kind} of {type(inputs[0]).__name__}" if inputs else f"an empty {kind}"
    return f"a value of type {kind}"
