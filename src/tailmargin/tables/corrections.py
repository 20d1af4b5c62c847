"""A row that several files label differently, which takes the label of the last."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.exceptions import Notes
from tailmargin.spelling import listed, quoted
from tailmargin.tables.columns import Columns
from tailmargin.tables.encoded_columns import images_in
from tailmargin.tables.kinds import IDENTIFIER
from tailmargin.tables.labels import read_labels
from tailmargin.tables.roles import Roles
from tailmargin.tables.table import Table

_MOST_CHANCE = 0.01  # that any two rows of different files coincide, above which equal rows may be different examples
_MOST_NAMED = 3


def with_latest_labels(table: Table, files: Array, roles: Roles, columns: Columns) -> Table:
    """Return the joined `table` with each row's label from the last of the `files` (n,) that has that row.

    `columns` are its features, other than texts and images. Where those have few values, rows coincide by chance, so
    they are one row only if they share an identifier too.
    """
    labels = read_labels(table, roles.label)
    rows = np.flatnonzero(labels != "")
    if len(np.unique(files[rows])) < 2:
        return table
    labelled = table[rows]
    codes = _codes(labelled, roles, columns)
    _, firsts, sets = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    latest = rows[pd.Series(np.arange(len(rows))).groupby(sets).transform("max").to_numpy()]
    differs = (files[latest] > files[rows]) & (labels[latest] != labels[rows])
    if roles.encoded is None and differs.any():
        pairs = (len(rows) ** 2 - (np.bincount(files[rows]) ** 2).sum()) / 2
        is_one_row = pairs * _chances_of_coinciding(codes[firsts])[sets] < _MOST_CHANCE
        for ids in map(table.texts, columns.names(IDENTIFIER)):
            is_one_row |= (ids[rows] == ids[latest]) & (ids[rows] != "")
        differs &= is_one_row
    if not differs.any():
        return table

    earlier, later = rows[differs], latest[differs]
    changes = [
        f"row {table.row_numbers[old]} has {quoted([labels[old]])} and row {table.row_numbers[new]} has "
        f"{quoted([labels[new]])}"
        for old, new in zip(earlier, later)
    ]
    warnings.warn(
        f"Where one row has two labels, the later file's is used: {listed(changes, _MOST_NAMED)}.", stacklevel=2
    )
    labels[earlier] = labels[later]
    index = table.find(roles.label)
    return replace(table, cells=[*table.cells[:index], labels, *table.cells[index + 1 :]])


def _codes(table: Table, roles: Roles, columns: Columns) -> Array:
    """Return whole numbers (n, k) that are equal where the rows' texts, images and features are."""
    values: list[Array] = []
    for name in () if roles.encoded is None else roles.encoded.names:
        if roles.encoded is not None and roles.encoded.noun == "images":
            values.append(np.array([os.path.abspath(path) for path in images_in(table, name).items], dtype=object))
        else:
            values.append(np.array([" ".join(text.split()) for text in table.texts(name)], dtype=object))
    if columns.used:  # in single precision, since a spreadsheet cuts the last digits
        features = columns.encode(table.select([column.name for column in columns.used]), Notes())
        values += list(features.astype(np.float32).T)
    return np.column_stack([np.zeros(len(table), dtype=np.int32), *(pd.factorize(each)[0] for each in values)])


def _chances_of_coinciding(codes: Array) -> Array:
    """Return the chance (m,) that another row would equal each of these different ones, with independent columns."""
    chances = np.ones(len(codes))
    for column in codes.T:
        shares = (np.bincount(column)[column] - 1) / max(len(codes) - 1, 1)
        chances *= np.maximum(shares, shares.mean())
    return chances
