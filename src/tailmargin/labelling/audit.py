"""The labels that are most likely to be wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailmargin.auto.fit import Fit, fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.spelling import NO_READING_OPTIONS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.python_data import checked_rows, python_examples


@dataclass(frozen=True, eq=False)
class Audit:
    """What the held-out scores say of each of N labels.

    Attributes
    ----------
    suspicion : (N,) the chance that the label is wrong.
    suggested : (N,) the index of the class that the example looks most like, which may be its own.
    flagged : (N,) whether the label is more likely wrong than right.
    originals : (N,) the position of the first example that it is a copy or a near copy of, or its own.
    """

    suspicion: Array
    suggested: Array
    flagged: Array
    originals: Array

    @classmethod
    def of(cls, fit: Fit) -> "Audit":
        held_out = fit.held_out
        noise = fit.noise
        looks_like_another = noise.flagged | (held_out.leads(held_out.balancing_offsets) < 0)
        suggested = np.where(looks_like_another, noise.rivals, held_out.labels)
        # Only the first of several copies has scores, and the others share its verdict.
        first_copies = fit.tuner.first_copies
        scored = np.searchsorted(held_out.rows, first_copies)
        near_copies = fit.grouping.near_copies
        originals = first_copies if near_copies is None else near_copies[first_copies]
        return cls(noise.suspicion[scored], suggested[scored], noise.flagged[scored], originals)


def audit_labels(X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> pd.DataFrame:
    """Say how doubtful each label is.

    Parameters
    ----------
    X : array, sparse matrix or frame of shape (n, d)
        The labelled rows.
    y : array of shape (n,)
        Their labels.
    groups : array of shape (n,), optional
        Rows with equal values, such as one patient's, are held out together.

    Returns
    -------
    pandas.DataFrame
        One row for each row of `X`, in the same order and with the index of a frame. `suspicion` is the chance that the
        label is wrong, from 0 to 1. `suggested` is the label that the row looks most like, which for most rows is their
        own. `flagged` says whether the label is more likely wrong than right. A row with no label is not flagged, and
        has nothing in the other two.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(n_class=3, return_X_y=True)
    >>> y[0] = 2  # it is a zero
    >>> audit = tm.audit_labels(X, y)
    >>> audit[audit["flagged"]].round(1)
       suspicion  suggested  flagged
    0        1.0          0     True
    """
    rows: Any = checked_rows(X)
    examples = python_examples(rows, y, groups, Dialect(spelling=NO_READING_OPTIONS))
    fit = fit_model(examples, FitOptions(audits=True), spelling=NO_READING_OPTIONS)
    audit = Audit.of(fit)
    columns = {"suspicion": audit.suspicion, "suggested": fit.model.classes_[audit.suggested], "flagged": audit.flagged}
    frame = pd.DataFrame(columns, index=examples.origin.rows).reindex(range(rows.shape[0]))
    frame["flagged"] = frame["flagged"].eq(True)
    return frame.set_axis(rows.index) if isinstance(rows, pd.DataFrame) else frame
