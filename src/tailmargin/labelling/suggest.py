"""`tailmargin.suggest_labels`."""

import os
import warnings
from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from tailmargin.auto.options import EncoderChoice, FitOptions
from tailmargin.checks import Array, whole
from tailmargin.examples.labelled import Examples, row_count
from tailmargin.exceptions import InputError
from tailmargin.labelling.suggestions import check_budget, suggest
from tailmargin.model.readers.accept import as_texts_or_images, holds_images, holds_strings
from tailmargin.spelling import Spelling
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.joining import with_same_columns
from tailmargin.tables.python_data import checked_rows, labelled_examples, python_pool
from tailmargin.tables.table import Table

_DIALECT = Dialect(spelling=Spelling({"text": "X[column] and pool[column]"}, ""))


def suggest_labels(
    X: ArrayLike | None,
    y: ArrayLike | None,
    pool: ArrayLike,
    budget: int,
    *,
    encoder: str | os.PathLike[str] | None = None,
    random_state: int = 0,
) -> Array:
    """Choose the unlabelled rows whose labels would help most.

    Label them, add them to `X` and `y`, and ask again. Several small batches do better than one large one. The more the
    classes overlap, the more ordinary the rows. Otherwise they are harder than most, so give the final
    `fit` the pool as `unlabelled`, which shows it what ordinary rows are like.

    Parameters
    ----------
    X : array, sparse matrix or frame of shape (n, d), n texts or images, or None
        The labelled rows, or None before the first label. Images are paths or PIL images.
    y : array of shape (n,), or None
        Their labels. A row whose label is missing counts as seen, and is not suggested again.
    pool : like `X`
        The m unlabelled rows. A row that equals another, or one of `X`, comes only after all that do not.
    budget : int
        How many rows to choose, which is at most m.
    encoder : str or path, optional
        For texts or images, a Hugging Face name or a folder in place of the default.
    random_state : int
        The seed of the samples that are drawn from a large pool.

    Returns
    -------
    array of int of shape (budget,)
        Positions in `pool`, best first.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_digits
    >>> pool, labels = load_digits(return_X_y=True)
    >>> first = tm.suggest_labels(None, None, pool, budget=20)
    >>> len(set(labels[first]))  # every digit is found
    10
    """
    budget = whole("budget", budget, 0)
    options = FitOptions(seed=whole("random_state", random_state, 0))
    if (X is None) != (y is None):
        raise InputError("Give both X and y, or neither before the first label.")
    pool = as_pandas(pool)
    if not isinstance(pool, Sized) or isinstance(pool, str):
        raise InputError(f"pool must hold the unlabelled rows, texts or images; got {pool!r:.60}.")
    check_budget("budget", budget, row_count(pool))

    is_raw = holds_strings(pool) or holds_images(pool)
    if encoder is not None and not is_raw:
        raise InputError("encoder is for a list of texts or images, and pool has columns. Pass one column of it.")
    has_rows = X is not None and row_count(as_pandas(X)) > 0
    read = _raw if is_raw else _rows
    inputs, pool_inputs = read(X if has_rows else None, pool)
    labelled = None if inputs is None else _labelled(inputs, y)
    model = None if encoder in (None, "auto") else os.fspath(encoder)
    options = replace(options, encoder=EncoderChoice(model, quiet=True))
    positions = suggest(inputs, labelled, pool_inputs, budget, options).positions
    copies = np.setdiff1d(np.arange(row_count(pool)), positions)
    return np.r_[positions, np.random.default_rng(options.seed).permutation(copies)[: budget - len(positions)]]


def _raw(X: Any, pool: Any) -> tuple[Any, Any]:
    """Return `X`, unless it is None, and the `pool` as texts or as images."""
    pool = as_texts_or_images(pool)
    return None if X is None else as_texts_or_images(X, pool.noun), pool


def _rows(X: Any, pool: Any) -> tuple[Any, Any]:
    """Return `X`, unless it is None, and the `pool` as tables with the same columns, or both as sparse matrices."""
    rows = None if X is None else checked_rows(X)
    pool = python_pool(pool, "pool", rows, _DIALECT)
    if rows is None or sparse.issparse(rows):
        return rows, pool
    table = Table.of(rows, dialect=_DIALECT)
    return (table, pool) if table.columns == pool.columns else with_same_columns(table, pool)


def _labelled(inputs: Any, y: Any) -> Examples | None:
    labels = as_pandas(y)
    if np.shape(labels)[:1] != (row_count(inputs),):
        raise InputError(f"y must hold one label for each of the {row_count(inputs):,} rows of X.")
    if np.all(pd.isna(labels)):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing labels and many classes, which are both usual here
        warnings.filterwarnings("default", "The label -1")
        return labelled_examples(y)
