"""The choice between a kernel matrix and a form without one."""

import math
from typing import Any

from tailmargin.checks import whole
from tailmargin.exceptions import InputError, TooLargeError
from tailmargin.margin.kernels import check_kernel_size

Rank = str | int  # "auto", "full", "low" or a number of landmarks

MOST_LANDMARKS = 5000
_LINEAR_MATRIX_ROWS = 4000  # up to here, a linear kernel is solved faster on its matrix than on its features
_TUNED_MATRIX_ROWS = 6000


def checked_rank(name: str, value: Any) -> Rank:
    try:
        return value if value in ("auto", "full", "low") else whole(name, value)
    except InputError:
        raise InputError(f"{name} must be auto, full, low or a number of landmarks; got {value!r}.") from None


def usual_landmarks(columns: int) -> int:
    """Return how many landmarks approximate an RBF kernel well. More columns need more."""
    return min(max(12 * columns, 1000), MOST_LANDMARKS)


def choose_rank(
    asked: Rank,
    shape: tuple[int, ...],
    *,
    rbf: bool,
    has_ridge: bool,
    tuning: str | None = None,
    most_matrix_rows: float = math.inf,
) -> Rank:
    """Return the rank for training data of this `shape`: the one that was `asked` for, unless that is "auto".

    The matrix is kept while it fits in memory and has at most `most_matrix_rows`, with two exceptions that need a
    ridge. A linear kernel is solved as well on its features. A search solves an RBF kernel only roughly, and gains
    little from the matrix once the usual landmarks are under a third of the rows.

    `tuning` is that of a `Tuner`, if one asks. Its fixed rules solve once and tightly, so they make no exception.
    """
    if asked != "auto":
        return asked
    rows, columns = shape
    if has_ridge and not rbf and tuning in (None, "auto"):
        most_matrix_rows = min(most_matrix_rows, max(_LINEAR_MATRIX_ROWS, columns))
    elif has_ridge and tuning == "auto":
        most_matrix_rows = min(most_matrix_rows, max(_TUNED_MATRIX_ROWS, 3 * usual_landmarks(columns)))
    if rows > most_matrix_rows:
        return "low"
    try:
        check_kernel_size(
            rows, "Use fewer examples, or a low-rank kernel: set ridge above 0 (backbone.ridge in train.py)."
        )
    except TooLargeError:
        if rbf and not has_ridge:  # a low-rank kernel cannot separate every example
            raise
        return "low"
    return "full"
