"""All that a fitted classifier needs to score new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.auto.calibration import probabilities
from tailmargin.auto.forest import Forest
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.margin.kernels import Kernel, linear_scores


@dataclass(frozen=True, eq=False)
class Scorer:
    """Rows become `(X - centre) / scales`. With `kernel`, their kernel values then stand in for them.

    The scores are those features times `weights`, plus `intercept`, which is the bias less the offsets, plus the
    `forest`'s. Pickles of format 1 lack the fields that have defaults.
    """

    centre: Array
    scales: Array
    kernel: Kernel | None
    weights: Array
    intercept: Array
    forest: Forest | None = None
    temperature: float | None = None

    def __call__(self, X: Any) -> Array:
        scores = np.empty((X.shape[0], len(self.intercept)))
        for rows in blocks(len(scores), max(2000, 2**23 // X.shape[1])):
            Z = rescaled(X[rows], self.centre, self.scales)
            scores[rows] = (
                linear_scores(Z, self.weights) if self.kernel is None else self.kernel.scores(Z, self.weights)
            )
            scores[rows] += self.intercept if self.forest is None else self.intercept + self.forest(Z)
        return scores

    def probabilities(self, scores: Array) -> Array:
        if self.temperature is None:
            raise InputError("This model was fitted by a release that had no probabilities. Fit it again.")
        return probabilities(scores, self.temperature)


def rescaled(X: Any, centre: Array, scales: Array) -> Any:
    """A sparse matrix stays so, unless the model was fitted on dense rows and so centres them."""
    if sparse.issparse(X) and not centre.any():
        return sparse.csr_array(X @ sparse.diags_array(1 / scales))
    Z = np.subtract(X.toarray() if sparse.issparse(X) else X, centre, dtype=float)
    Z /= scales
    return Z
