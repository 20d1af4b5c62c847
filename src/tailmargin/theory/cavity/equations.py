"""One round of the equations, in the letters of the manual's page on the theory.

A test point of class `y` has scores `N(m[y], noise[y]² Q)`, and `V` says how far a force moves an example's own scores.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import softmax

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.theory.cavity.responses import Response
from tailmargin.theory.gaussian.scores import NoisyScores, Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.spectrum import bands

_BLOCK_ENTRIES = 2**15
_ROUNDING = 1e-14


class State(NamedTuple):
    """The unknowns `m`, the symmetric `root` of `Q`, and the logarithm of `V`. Each has shape (c, c)."""

    m: Array
    root: Array
    log_V: Array

    @classmethod
    def of(cls, scores: Scores) -> "State":
        """Return the state of these `scores` in high dimension, where `V` is the identity."""
        return cls(scores.mean, _root(scores.root.T @ scores.root), np.zeros(scores.mean.shape))


class Round:
    """The `result` of putting a `state` into the equations, with expectations over the `normals` (c, n)."""

    def __init__(self, mixture: Mixture, response: Response, rho: float, normals: Array, state: State) -> None:
        self._mixture = mixture
        noise = mixture.noise
        m_hat, stiffnesses, self._scatters = _sums_over_examples(mixture, response, normals, state)

        # Every band's `R = (I + s V_hat)⁻¹` is diagonal along the `axes` of `V_hat`.
        s, sizes = bands(mixture.spectrum, mixture.dim)
        shares = sizes / mixture.dim
        loads, axes = np.linalg.eigh(np.tensordot(noise**2, stiffnesses, 1))
        R = 1 / (1 + np.outer(s, loads.clip(0)))
        log_V = axes * np.log(sizes * s @ R) @ axes.T
        R[:, loads < _ROUNDING * loads.max()] = 0  # No force moves all the scores alike, except by rounding.

        def summed(weights: Array, middle: Array) -> Array:
            """Return the sum of `weight·R @ middle @ R` over the bands."""
            return axes @ (axes.T @ middle @ axes * (R.T * weights @ R)) @ axes.T

        self._means = _MeanScores(mixture, rho, stiffnesses, axes * (shares @ R) @ axes.T)
        m, m_hat = self._means.newton_step(state.m, m_hat)
        Q_hat = np.tensordot(noise**2, self._scatters, 1) + m_hat.T * (noise**2 / mixture.counts) @ m_hat
        Q = summed(shares * s, m_hat.T @ mixture.gram @ m_hat) + summed(sizes * s**2, Q_hat)
        self._weight_noise = summed(shares * s, Q_hat)  # its covariance along a unit vector
        self.result = State(m, _root(Q), log_V)

    def test_scores(self) -> NoisyScores:
        """Return the test scores, over all training sets.

        Where few examples hold a class's boundary, its mean scores differ between training sets. That adds to its
        noise, by as much as it adds to its leads over the likeliest rivals.
        """
        m, root, _ = self.result
        noise = self._mixture.noise
        covariances = self._means.covariances(self._scatters, self._weight_noise)
        variances = np.einsum("ykk->yk", covariances)
        of_leads = np.diag(variances)[:, None] + variances - 2 * np.einsum("yyk->yk", covariances)
        scores = Scores(m / noise[:, None], root)
        rivals = softmax(np.where(np.eye(len(m)), -np.inf, -(scores.standard_gaps.clip(0) ** 2) / 2), axis=1)
        added = (rivals * of_leads / scores.pair_variance).sum(axis=1)
        return NoisyScores(m, root, np.sqrt(noise**2 + added.clip(0)))


def _sums_over_examples(mixture: Mixture, response: Response, normals: Array, state: State) -> tuple[Array, ...]:
    """Return each class's summed force (c, c), summed stiffness (c, c, c) and scatter of forces (c, c, c)."""
    counts, noise = mixture.counts, mixture.noise
    c, n = normals.shape
    V = of_eigenvalues(np.exp, state.log_V)
    deviations = state.root @ normals
    means, stiffnesses, covariances = np.empty((c, c)), np.empty((c, c, c)), np.empty((c, c, c))
    for part in blocks(c, max(1, _BLOCK_ENTRIES // normals.size)):
        scores = state.m[part, :, None] + noise[part, None, None] * deviations
        forces, stiffnesses[part] = response(np.arange(c)[part], scores, V, noise[part])
        means[part] = forces.mean(axis=2)
        forces = forces - means[part, :, None]
        covariances[part] = forces @ forces.mT / n
    return counts[:, None] * means, counts[:, None, None] * stiffnesses, counts[:, None, None] * covariances


class _MeanScores:
    """The equation `m = gram @ m_hat @ R + bias`, where `m_hat[y]` falls by `A[y]` as `m[y]` rises.

    With orthogonal means only the bias ties the classes together, so c small systems replace one of c² unknowns.
    """

    def __init__(self, mixture: Mixture, rho: float, A: Array, R: Array) -> None:
        self.mixture = mixture
        self.A = A
        self.R = R
        self.norms = mixture.squared_norms[:, None, None]
        self.inverses = np.linalg.inv(np.eye(len(R)) + self.norms * A @ R)
        self.per_bias = self.inverses @ A
        self.bias_inverse = np.zeros(R.shape)
        if math.isfinite(rho):
            self.bias_inverse = np.linalg.pinv(rho * np.eye(len(R)) + self.per_bias.sum(axis=0), 1e-13)

    def newton_step(self, m: Array, m_hat: Array) -> tuple[Array, Array]:
        """Return the `m` and `m_hat` that solve it. The solution for orthogonal means preconditions any others."""
        gram = self.mixture.gram

        def of_other_means(sums: Array) -> Array:
            scores = (gram - np.diag(np.diag(gram))) @ sums.reshape(m.shape) @ self.R
            return np.vecdot(self.A, scores[:, None])

        right = m_hat + np.vecdot(self.A, m[:, None])
        if not self.mixture.orthogonal:
            system = LinearOperator((m.size, m.size), lambda sums: sums + self._solved(of_other_means(sums))[0].ravel())
            sums, _ = gmres(system, self._solved(right)[0].ravel(), rtol=1e-11, restart=100, maxiter=3)
            right -= of_other_means(sums)
        m_hat, bias = self._solved(right)
        return gram @ m_hat @ self.R + bias, m_hat

    def _solved(self, right: Array) -> tuple[Array, Array]:
        unbiased = np.vecdot(self.inverses, right[:, None])
        bias = self.bias_inverse @ unbiased.sum(axis=0)
        return unbiased - self.per_bias @ bias, bias

    def covariances(self, scatters: Array, weight_noise: Array) -> Array:
        """Return the covariance (c, c, c) of each `m[y]` between training sets, to first order and as if orthogonal.

        The summed forces vary by their `scatters` (c, c, c), and the weights along each mean by `weight_noise` (c, c).
        """

        def through(by_force: Array, by_noise: Array) -> Array:
            return by_force @ scatters @ by_force.mT + self.norms * by_noise @ weight_noise @ by_noise.mT

        bias_by_force = self.bias_inverse @ self.inverses
        bias_by_noise = -self.bias_inverse @ self.per_bias
        of_bias = through(bias_by_force, bias_by_noise)
        of_own_class = through(bias_by_force + self.norms * self.R, bias_by_noise + np.eye(len(self.R)))
        return self.inverses.mT @ (of_own_class + of_bias.sum(axis=0) - of_bias) @ self.inverses


def _root(matrix: Array) -> Array:
    return of_eigenvalues(lambda values: np.sqrt(values.clip(0)), matrix)


def of_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Return the `function` of a symmetric `matrix`."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
