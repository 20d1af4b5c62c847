"""Gaussian score vectors, and the pairwise quantities that need no integration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from tailmargin.checks import Array
from tailmargin.linalg import matmul


@dataclass(frozen=True, eq=False)
class Scores:
    """A test point of class `y` has scores `mean[y] + g @ root`, with `g` standard normal.

    `mean` has shape (c, c), and `root` has c columns and any number of rows.
    """

    mean: Array
    root: Array

    @cached_property
    def covariance(self) -> Array:
        """The covariance (c, c) of the scores after the least noisy one is subtracted from all.

        The subtraction changes no comparison and avoids cancellation.
        """
        least_noisy = (self.root**2).sum(axis=0).argmin()
        root = self.root - self.root[:, [least_noisy]]
        covariance = matmul(root.T, root)
        # The jitter breaks exact ties evenly.
        jitter = 1e-14 * np.diag(covariance) + 1e-28 * covariance.max() + 1e-200
        return covariance + np.diag(jitter)

    @cached_property
    def pair_variance(self) -> Array:
        """The matrix (c, c) of `Var(z_k - z_l)`, with ones on the diagonal."""
        own = np.diag(self.covariance)
        variance = own[:, None] + own - 2 * self.covariance
        np.fill_diagonal(variance, 1.0)
        return variance

    @cached_property
    def standard_gaps(self) -> Array:
        """The matrix (c, c) whose `[y, k]` is how many standard deviations class `y`'s own score stands above `k`'s."""
        return (np.diag(self.mean)[:, None] - self.mean) / np.sqrt(self.pair_variance)

    def pairwise_errors(self) -> Array:
        """Return the probability `[y, k]` that `k` outscores the true class `y` (`eq:gaussian-errrors`)."""
        return ndtr(-self.standard_gaps) * (1 - np.eye(len(self.mean)))


@dataclass(frozen=True, eq=False)
class NoisyScores:
    """A test point of class `y` has scores `mean[y] + noise[y]·g @ root`."""

    mean: Array
    root: Array
    noise: Array

    def after(self, offsets: Array) -> Scores:
        """Return scores with the same winners as these less the `offsets` (c,)."""
        return Scores((self.mean - offsets) / self.noise[:, None], self.root)
