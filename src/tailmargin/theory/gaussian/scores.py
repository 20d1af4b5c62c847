"""Gaussian score vectors, and the pairwise quantities that need no integration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from tailmargin.checks import Array
from tailmargin.linalg import matmul


@dataclass(frozen=True, eq=False)
class Scores:
    """A test point of class `y` has scores `mean[y] + g @ root`, with `g` standard normal."""

    mean: Array
    root: Array

    @cached_property
    def covariance(self) -> Array:
        """Of the scores less the least noisy one, which changes no comparison and avoids cancellation."""
        root = self.root - self.root[:, [(self.root**2).sum(axis=0).argmin()]]
        covariance = matmul(root.T, root)
        # The jitter breaks exact ties evenly.
        return covariance + np.diag(1e-14 * np.diag(covariance) + 1e-28 * covariance.max() + 1e-200)

    @cached_property
    def pair_variance(self) -> Array:
        """`Var(z_k - z_l)`, with ones on the diagonal."""
        own = np.diag(self.covariance)
        variance = own[:, None] + own - 2 * self.covariance
        np.fill_diagonal(variance, 1.0)
        return variance

    @cached_property
    def standard_gaps(self) -> Array:
        """`[y, k]` is how many deviations class `y`'s own score stands above `k`'s."""
        return (np.diag(self.mean)[:, None] - self.mean) / np.sqrt(self.pair_variance)

    def pairwise_errors(self) -> Array:
        """`[y, k]` is the probability that `k` outscores the true class `y` (`eq:gaussian-errrors`)."""
        return ndtr(-self.standard_gaps) * (1 - np.eye(len(self.mean)))
