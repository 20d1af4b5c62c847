"""The labels and groups that an estimator is given."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from tailmargin.checks import Array, whole
from tailmargin.exceptions import InputError
from tailmargin.margin.space import check_size


@dataclass(frozen=True, eq=False)
class Targets:
    """`labels` and `groups` are numbered from 0, and cover only the `labelled` rows."""

    classes: Array
    labels: Array
    groups: Array | None
    labelled: Array

    @classmethod
    def of(cls, y: Any, groups: Any) -> "Targets":
        if y is None:
            raise InputError("This estimator requires y to be passed, but the target y is None.")
        y = column_or_1d(
            np.asarray(y, dtype=object) if isinstance(y, list) and pd.isna(y).any() else np.asarray(y), warn=True
        )
        labelled = ~pd.isna(y)
        if labelled.any() and not labelled.all():
            warnings.warn(f"Skipped {(~labelled).sum():,} rows that have no label.", stacklevel=3)
            y = np.array(y[labelled].tolist())
        else:
            labelled[:] = True
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        if groups is not None:
            if np.ndim(groups) != 1 or len(groups) != len(labelled):
                raise InputError(
                    f"groups must hold one value for each of the {len(labelled):,} rows; got shape {np.shape(groups)}."
                )
            groups = pd.factorize(np.asarray(groups, dtype=object)[labelled])[0]
            # A row with no group is in one of its own.
            groups = np.where(groups < 0, groups.max() + np.cumsum(groups < 0), groups)
        return cls(*np.unique(y, return_inverse=True), groups, labelled)

    def check(self) -> None:
        if len(self.classes) < 2:
            raise InputError(f"The labels hold only one class, {self.classes.tolist()[0]!r}. Add examples of another.")
        if self.groups is not None and not self.groups.any():
            raise InputError("All rows are in one group, so none can be held out. Check the groups.")
        check_size(len(self.labels), len(self.classes))


def seed_of(state: Any) -> int:
    return whole(
        "random_state", (state or np.random).randint(2**31) if state is None or hasattr(state, "randint") else state, 0
    )
