"""Texts and images that are passed to the estimator: in a list, or in the columns of a frame."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_consistent_length

from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.model.readers.accept import TEXT_COLUMN, as_texts_or_images
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.encoded_columns import EncodedColumns, image_columns, text_columns
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.python_data import labelled_examples
from tailmargin.tables.table import Table, text_of


def is_table(X: Any) -> bool:
    """Return whether `X` has columns, and is not just a list of texts or images."""
    X = as_pandas(X)
    if isinstance(X, list | tuple):
        return bool(X) and isinstance(X[0], list | tuple)
    return getattr(X, "ndim", 1) == 2


def column_name(X: Any, column: Any) -> str:
    """Return a table's name for one of the columns of `X`, which in an array are known by their index."""
    is_index = isinstance(column, int | np.integer) and not isinstance(X, pd.DataFrame)
    return f"x{column}" if is_index else text_of(column)


def examples_in_list(X: Any, y: Any, groups: Any, noun: str | None) -> Examples:
    """Return the labelled "texts" or "images" of a list, with the column in which a table would hold them.

    With no such `noun`, the items show which they are.
    """
    X = as_pandas(X)
    name = X.name if isinstance(getattr(X, "name", None), str) else None
    inputs = as_texts_or_images(X, noun)
    columns = () if inputs.noun == "images" else (name or TEXT_COLUMN,)
    check_consistent_length(inputs.items, y)
    examples = labelled_examples(y, groups)
    return replace(examples, inputs=inputs[examples.origin.rows], header=replace(examples.header, encoded=columns))


def examples_in_table(examples: Examples, asked: EncodedColumns | None, with_others: bool) -> Examples:
    """Return the examples of a table with the columns that were `asked` for as texts or images.

    If none were, they are the columns that look like texts, or else the one that looks like the paths of images.
    """
    table = examples.inputs
    encoded, used = (asked or _found_columns(table, with_others)).select(table)
    if len(used.columns) < len(table.columns):
        warnings.warn(encoded.unused_note(table.dialect.spelling), stacklevel=3)
    return replace(examples, inputs=encoded.inputs(used), header=replace(examples.header, encoded=encoded.names))


def _found_columns(table: Table, with_others: bool) -> EncodedColumns:
    undecided = table.select_at([index for index in range(len(table.columns)) if index not in table.given_kinds])
    images = image_columns(undecided)
    texts = [name for name in text_columns(undecided) if name not in images]
    if len(table.columns) == 1 and not images and not pd.api.types.is_numeric_dtype(table.cells[0].dtype):
        texts = table.columns
    if texts and not images:
        return EncodedColumns("texts", tuple(texts), with_others)
    if len(images) == 1 and not texts:
        return EncodedColumns("images", (images[0],), with_others)
    raise InputError("It is not clear which columns of X the encoder should read. Name them with text= or image=.")


def new_table(rows: Any, columns: list[str], dialect: Dialect) -> Table:
    """Return new rows as a table with the training table's `columns`, which are matched by position."""
    return replace(Table.of(rows, dialect=dialect), columns=columns, matrix=None)
