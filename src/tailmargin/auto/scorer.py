"""All that a fitted classifier needs to score new rows."""

from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array
from tailmargin.margin.kernels import Kernel, linear_scores


@dataclass(frozen=True, eq=False)
class Scorer:
    """Rows become `(X - centre) / scales`. With `kernel`, their kernel values then stand in for them.

    The scores are those features times `weights`, plus `intercept`: the bias less the offsets.
    """

    centre: Array
    scales: Array
    kernel: Kernel | None
    weights: Array
    intercept: Array

    def __call__(self, X: Array) -> Array:
        X = np.subtract(X, self.centre, dtype=float) / self.scales
        scores = linear_scores(X, self.weights) if self.kernel is None else self.kernel.scores(X, self.weights)
        return scores + self.intercept
