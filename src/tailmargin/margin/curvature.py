"""Coordinates in which the margin problem on features is nearly round, so that L-BFGS needs few steps.

Its curvature is the identity plus, for each example, `f·fᵀ / ridge` times the projection on its tight constraints.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular

from tailmargin.checks import Array
from tailmargin.linalg import blocks, matmul, product
from tailmargin.sampling import capped, drawn

_MOST_UNKNOWNS = 2400  # of the block that is factorised
_MOST_ROWS = 16_000  # that it is estimated from


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading `directions` of the features (q, r + 1), and the mean square along each."""

    directions: Array
    squares: Array

    @classmethod
    def of(cls, sample: Any, count: int) -> "Spectrum":
        from sklearn.utils.extmath import randomized_svd  # scikit-learn takes a second to import

        _, values, directions = randomized_svd(sample, min(*sample.shape, count), n_iter=2, random_state=0)
        return cls(directions.astype(float), values.astype(float) ** 2 / sample.shape[0])

    def beyond(self, count: int) -> float:
        """The most that is left along any direction after the first `count`."""
        return 0.0 if count >= self.directions.shape[1] else float(self.squares[min(count, len(self.squares) - 1)])


class Coordinates(Protocol):
    def step(self, U: Array) -> Array:
        """The change of the weights (r + 1, c) that `U` stands for."""

    def slope(self, gradient: Array) -> Array:
        """The transpose of `step`."""


class ClassByClass:
    """Each class alone, as if its tight examples were like any others. This costs nothing with many classes."""

    def __init__(self, spectrum: Spectrum, dual: Any, ridges: Array) -> None:
        tight = np.bincount(dual.indices, 1 / ridges[dual.tocoo().row], dual.shape[1]) / 2
        self.directions = spectrum.directions
        self.rest = (1 + spectrum.beyond(len(spectrum.squares)) * tight) ** -0.5
        self.scales = (1 + np.outer(spectrum.squares, tight)) ** -0.5 - self.rest

    def step(self, U: Array) -> Array:
        return U * self.rest + matmul(self.directions.T, self.scales * matmul(self.directions, U))

    slope = step


class Coupled:
    """Newton's step along the leading directions, with all classes together. For few classes and many rows."""

    def __init__(
        self, spectrum: Spectrum, dual: Any, ridges: Array, F: Any, constant: float, labels: Array, temperatures: Array
    ) -> None:
        classes = dual.shape[1]
        self.directions = spectrum.directions[: _MOST_UNKNOWNS // classes]
        rows = np.flatnonzero(np.diff(dual.indptr))
        counts = np.bincount(labels[rows], minlength=classes)
        sizes = capped(counts, _MOST_ROWS)
        rows = rows[drawn(labels[rows], sizes[: labels[rows].max() + 1])]
        weights, tight = (counts / np.maximum(sizes, 1))[labels[rows]] / ridges[rows], dual[rows].toarray() != 0
        leading, q = self.directions[:, :-1].T.astype(F.dtype), len(self.directions)
        G = np.concatenate([product(F[rows[part]], leading) for part in blocks(len(rows), 4096)])
        G = (G + constant * self.directions[:, -1]).astype(np.float32)
        free = tight * temperatures  # the direction in which an example's tight scores can move together
        free /= np.linalg.norm(free, axis=1, keepdims=True)
        block, coupling = np.zeros((classes, q, classes, q)), np.zeros((classes, classes))
        for k, j in zip(*np.tril_indices(classes)):
            if len(both := np.flatnonzero(tight[:, k] & tight[:, j])):
                shares = weights[both] * ((k == j) - free[both, k] * free[both, j])
                block[k, :, j], coupling[k, j] = matmul(G[both].T * shares.astype(G.dtype), G[both]), shares.sum()
        block = block.reshape(classes * q, -1)
        self.lower = _factor(block)
        values, vectors = eigh(coupling)
        self.rest = vectors * (1 + spectrum.beyond(q) * np.maximum(values, 0)) ** -0.5 @ vectors.T

    def step(self, U: Array) -> Array:
        return self._applied(U, "T")

    def slope(self, gradient: Array) -> Array:
        return self._applied(gradient, "N")

    def _applied(self, U: Array, trans: str) -> Array:
        leading = matmul(self.directions, U)
        solved = solve_triangular(self.lower, leading.T.ravel(), trans, lower=True, check_finite=False)
        return matmul(U, self.rest) + matmul(
            self.directions.T, solved.reshape(leading.T.shape).T - matmul(leading, self.rest)
        )


def _factor(block: Array) -> Array:
    """Of the identity plus `block`, whose diagonal is raised as far as its rounding needs."""
    diagonal, slack = block.diagonal().copy(), 1e-6
    while True:
        np.fill_diagonal(block, 1 + diagonal * (1 + slack))
        try:
            return cholesky(block, lower=True)
        except LinAlgError:
            slack *= 10
