"""Subjects that show only through a key: a column of ids, or measurements that a subject keeps while the rest vary."""

import os
import re
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import binom

from tailmargin.checks import Array
from tailmargin.datasets.subfolders import subfolder_groups
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.flaws.near_copies import measured_columns
from tailmargin.flaws.repeats import equal_row_ids
from tailmargin.tables.combined import Combined

_SUBJECT_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid)([\W_]|$)|^(subject|patient|participant|customer|client|user|person)([\W_]?(no|nr|id))?$)"
    r"|[a-z]I[Dd]$"
)
_FEWEST_KEYS = 10
_LEAST_REPEATED = 1 / 3  # the share of the rows whose id an earlier row has
_LEAST_TIED = 0.6  # the same for measurements, which a few related rows share in many a table
_IMPURITY = 0.1  # how often the rows of a key may differ in label, as a share of how often others do
_SIGNIFICANCE = 1e-3  # for each column. The key that they make together must then be pure too
_MOST_COLUMNS = 200  # a wider table is pixels or an embedding
_MOST_ROWS = 20_000


def named_groups(examples: Examples) -> Array | None:
    """Return the groups (N,) that the names of the examples' subfolders or of a column suggest, if any do."""
    inputs = examples.inputs
    if isinstance(inputs, Images):
        has_paths = inputs.in_files and all(isinstance(item, str | os.PathLike) for item in inputs.items)
        return subfolder_groups(inputs.items, examples.labels) if has_paths else None
    table = inputs.others if isinstance(inputs, Combined) else inputs
    return id_groups(table, examples.labels) if hasattr(table, "given_kinds") else None


def id_groups(table: Any, labels: Array) -> Array | None:
    """Return the values (N,) of a `Table`'s first column that is named like an id, repeats, and keeps to one label."""
    from tailmargin.tables.cells import Cells  # it brings pandas, which is slow to import

    for index, name in enumerate(table.columns):
        if _SUBJECT_NAME.search(name):
            cells = Cells(table, index)
            keys = np.where(cells.gaps, -1 - np.arange(len(labels)), cells.distinct[0])
            if _is_key(keys, labels, _LEAST_REPEATED):
                return np.unique(keys, return_inverse=True)[1]
    return None


def measured_groups(X: Any, labels: Array) -> Array | None:
    """Return the groups (N,) of the rows of `X` (N, d) that agree in a subject's own measurements, if there are any.

    Such a column, as a patient's age, gives itself away: equal values share a label more often than adjacent ones.
    """
    if sparse.issparse(X) or X.shape[1] > _MOST_COLUMNS:
        return None
    rows = np.random.default_rng(0).permutation(len(X))[:_MOST_ROWS]
    columns = [column for column in np.flatnonzero(measured_columns(X)) if _ties_agree(X[rows, column], labels[rows])]
    if not columns:
        return None
    keys = np.unique(X[:, columns], axis=0, return_inverse=True)[1]
    distinct = np.unique(equal_row_ids(X), return_index=True)[1]  # copies agree in every column
    return keys if _is_key(keys[distinct], labels[distinct], _LEAST_TIED) else None


def _ties_agree(values: Array, labels: Array) -> bool:
    """Return whether rows with equal `values` (n,) surely differ in label less often than those with adjacent ones."""
    order = np.argsort(values, kind="stable")
    is_tie = np.diff(values[order]) == 0
    if not _LEAST_TIED < is_tie.mean() < 1:
        return False
    differs = np.diff(labels[order]) != 0
    return bool(binom.sf(differs[~is_tie].sum() - 1, differs.sum(), 1 - is_tie.mean()) < _SIGNIFICANCE)


def _is_key(keys: Array, labels: Array, least_repeated: float) -> bool:
    """Return whether the `keys` (n,) are many, repeat, and nearly all keep to one label."""
    _, firsts, keys = np.unique(keys, return_index=True, return_inverse=True)
    repeats = len(keys) - len(firsts)
    shares = np.bincount(labels) / len(labels)
    is_pure = np.count_nonzero(labels != labels[firsts][keys]) <= _IMPURITY * (1 - shares @ shares) * repeats
    # A key that is a whole class restates the label.
    has_several = len(firsts) >= max(_FEWEST_KEYS, 2 * len(shares))
    return bool(is_pure and has_several and repeats >= least_repeated * len(keys))
