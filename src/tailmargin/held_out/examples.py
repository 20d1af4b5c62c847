"""The training examples behind a model's held-out scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.checks import Array


@dataclass(frozen=True, eq=False)
class HeldOutExamples:
    """What is known of the n examples besides their scores and labels.

    Attributes
    ----------
    points : (N, d) scaled features, or None if new rows cannot be compared with them.
    positions : (n,) each example's row of the `points`.
    groups : (n,) equal for examples that were held out together.
    copies : (n,) how many rows of the training set each example stands for.
    spared : (N,) which of the points were kept out of the fine-tuning that gave them, if there was any.
    """

    points: Any
    positions: Array
    groups: Array
    copies: Array
    spared: Array | None = None

    @classmethod
    def of(cls, points: Any, rows: Array, groups: Array | None, first_copies: Array) -> "HeldOutExamples":
        """Return the examples at these `rows` (n,) of a training set, given its `groups` and `first_copies` (N,)."""
        return cls(points, rows, rows if groups is None else groups[rows], np.bincount(first_copies)[rows])
