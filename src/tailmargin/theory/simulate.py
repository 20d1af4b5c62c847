"""Exact simulation of the mixture at a cost that does not grow with the dimension, unless it has a spectrum."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import Array, fits_in_memory, whole
from tailmargin.errors import Errors
from tailmargin.linalg import blocks, gram, matmul
from tailmargin.margin.kernels import check_kernel_size
from tailmargin.margin.solver import MarginSolver
from tailmargin.theory.gaussian.confusion import confusion
from tailmargin.theory.gaussian.scores import NoisyScores
from tailmargin.theory.mixture import Mixture, checked_mixture
from tailmargin.theory.spectrum import eigenvalues, is_flat

_COPIES = 4  # of the examples in all their dimensions, which a draw with a spectrum holds at once


@dataclass(frozen=True, eq=False)
class Sample:
    """A training set, rotated into `k <= N + c` coordinates with all inner products kept. The first c hold the means.

    With a spectrum, `axes` (d, k) are those coordinates' directions among the noise's own.
    """

    mixture: Mixture
    features: Array
    labels: Array
    axes: Array | None = None

    @classmethod
    def draw(cls, mixture: Mixture, seed: int) -> "Sample":
        """Return a random training set from `mixture`."""
        rng = np.random.default_rng(whole("seed", seed, 0))
        c = len(mixture.counts)
        n = int(mixture.counts.sum())
        check_kernel_size(n)
        if is_flat(mixture.spectrum):
            features, axes = _white(rng, n, c, mixture.dim), None
        else:
            features, axes = _coloured(rng, mixture)
        labels = np.repeat(np.arange(c), mixture.counts)
        features *= mixture.noise[labels, None]
        features[:, :c] += mixture.means[labels]
        return cls(mixture, features, labels, axes)

    def errors(self, weights: Array, bias: Array, rough: bool = False) -> Errors:
        """Return the exact test errors of a linear predictor (`eq:gaussian-errrors`). `bias` includes any offsets."""
        mixture = self.mixture
        mean = mixture.means @ weights[: len(mixture.counts)]
        if self.axes is None:
            root = weights / math.sqrt(mixture.dim)
        else:
            root = np.sqrt(eigenvalues(mixture.spectrum, mixture.dim))[:, None] * matmul(self.axes, weights)
        return Errors(confusion(NoisyScores(mean, root, mixture.noise).after(-bias), rough), mixture.counts)

    def test_points(self, per_class: int | Array, seed: int) -> tuple[Array, Array]:
        """Return test points and their labels.

        The points have one more coordinate than `features`, for the length of what lies outside the training span.
        """
        rng = np.random.default_rng([seed, 1])
        mixture = self.mixture
        span_dim = self.features.shape[1]
        labels = np.repeat(np.arange(len(mixture.counts)), per_class)
        if self.axes is None:
            # Twice a gamma variable is chi-squared, and unlike `chisquare` it allows zero degrees of freedom.
            outside = np.sqrt(2 * rng.standard_gamma((mixture.dim - span_dim) / 2, len(labels)))
            points = np.column_stack([rng.standard_normal((len(labels), span_dim)), outside]) / math.sqrt(mixture.dim)
        else:
            points = np.empty((len(labels), span_dim + 1))
            deviations = np.sqrt(eigenvalues(mixture.spectrum, mixture.dim))
            for rows in blocks(len(labels), span_dim):
                noise = deviations * rng.standard_normal((len(labels[rows]), mixture.dim))
                points[rows, :-1] = inside = matmul(noise, self.axes)
                points[rows, -1] = np.sqrt((np.vecdot(noise, noise) - np.vecdot(inside, inside)).clip(0))
        points *= mixture.noise[labels, None]
        points[:, : len(mixture.counts)] += mixture.means[labels]
        return points, labels


def _white(rng: np.random.Generator, n: int, c: int, dim: int) -> Array:
    """Return `n` draws of the paper's noise. Past the first c coordinates, they are a Wishart's Bartlett factor."""
    if dim <= n + c:
        return rng.standard_normal((n, dim)) / math.sqrt(dim)
    noise = np.zeros((n, n + c))
    # Row i has c + i standard normal entries, and then the length of its noise in all remaining dimensions.
    noise[np.tri(n, n + c, c - 1, dtype=bool)] = rng.standard_normal(n * c + n * (n - 1) // 2)
    remaining_dims = float(dim - c) - np.arange(n)
    noise[np.arange(n), c + np.arange(n)] = np.sqrt(rng.chisquare(remaining_dims))
    noise /= math.sqrt(dim)
    return noise


def _coloured(rng: np.random.Generator, mixture: Mixture) -> tuple[Array, Array]:
    """Return the examples' noise (N, k) under a spectrum, and the axes (d, k), of which the first c are random.

    No rotation leaves such noise alike, so it is drawn in all its dimensions.
    """
    c = len(mixture.counts)
    n = int(mixture.counts.sum())
    what = f"Drawing {n:,} examples with a spectrum in {mixture.dim:,} dimensions"
    fits_in_memory(what, 8 * _COPIES * (n + c) * mixture.dim, "Use a lower dim, or a spectrum of 0.")
    vectors = rng.standard_normal((c + n, mixture.dim))
    vectors[c:] *= np.sqrt(eigenvalues(mixture.spectrum, mixture.dim))
    axes, coordinates = qr(vectors.T, mode="economic", overwrite_a=True, check_finite=False)
    return coordinates[:, c:].T.copy(), axes


class Simulation:
    """One training set, on which any number of adjustments share the kernel and its factorisation."""

    def __init__(self, mixture: Mixture, seed: int, ridge: float = 0.0) -> None:
        self.sample = Sample.draw(checked_mixture(mixture), seed)
        self._solver = MarginSolver(gram(self.sample.features), self.sample.labels, ridge, warm_start=False)

    def errors(self, adjustment: Adjustment | None, rho: float) -> Errors:
        """Return the exact test errors of training on this set with `adjustment` and bias penalty `rho`."""
        adjustment = for_classes(adjustment, len(self.sample.mixture.counts))
        fit = self._solver.solve(adjustment, rho, tol=1e-9)
        weights = matmul(self.sample.features.T, fit.coef)
        return self.sample.errors(weights, fit.bias - adjustment.offsets)


def simulate_errors(
    mixture: Mixture, adjustment: Adjustment | None = None, rho: float = math.inf, seed: int = 0, ridge: float = 0.0
) -> Errors:
    """Draw one training set from a mixture, solve its margin problem, and measure the result.

    Parameters
    ----------
    mixture : Mixture
        The data model.
    adjustment : Adjustment, optional
        The method's margins, temperatures and offsets. None is plain cross-entropy.
    rho : float
        The penalty on the bias. Infinity, the default, is no bias.
    seed : int
        The seed of the draw.
    ridge : float
        What is added to the kernel's diagonal in training.

    Returns
    -------
    Errors
        That predictor's exact test errors.

    Examples
    --------
    >>> import tailmargin as tm
    >>> mixture = tm.Mixture(counts=[5, 50, 200], signals=0.5)
    >>> tm.simulate_errors(mixture, seed=0).class_error.round(2)
    array([0.62, 0.05, 0.  ])
    """
    return Simulation(mixture, seed, ridge).errors(adjustment, rho)
