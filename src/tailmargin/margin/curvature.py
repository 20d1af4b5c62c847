"""Preconditioners: coordinates in which L-BFGS needs few steps to solve the margin problem on features.

The Hessian is the identity plus, for each example, `f·fᵀ / ridge` times the projection on its tight constraints. The
weights have shape (r + 1, c), for r features and one constant feature that carries the bias.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular

from tailmargin.checks import Array
from tailmargin.linalg import blocks, matmul, product
from tailmargin.sampling import capped, drawn

_MAX_UNKNOWNS = 2400  # the largest block of the Hessian that is factorised
_MAX_ROWS = 16_000  # the most examples from which that block is estimated


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading singular `directions` (q, r + 1) of the features, and their mean `squares` (q,) along each."""

    directions: Array
    squares: Array

    @classmethod
    def of(cls, sample: Any, count: int) -> "Spectrum":
        """Return at most `count` leading directions of the dense or sparse `sample` (n, r + 1)."""
        from sklearn.utils.extmath import randomized_svd  # scikit-learn takes a second to import

        _, values, directions = randomized_svd(sample, min(*sample.shape, count), n_iter=2, random_state=0)
        return cls(directions.astype(float), values.astype(float) ** 2 / sample.shape[0])

    def beyond(self, count: int) -> float:
        """Return the largest mean square that is left along any direction after the first `count`."""
        if count >= self.directions.shape[1]:
            return 0.0
        return float(self.squares[min(count, len(self.squares) - 1)])


class Coordinates(Protocol):
    """A linear change of variables that brings the Hessian close to the identity."""

    def step(self, U: Array) -> Array:
        """Return the change of the weights (r + 1, c) that the coordinates `U`, of the same shape, stand for."""

    def slope(self, gradient: Array) -> Array:
        """Return the gradient in these coordinates, given that in the weights. This is the transpose of `step`."""


class ClassByClass:
    """Coordinates that treat each class alone, as if its tight examples had the spectrum of all the examples.

    They stay cheap with many classes. The entries of the sparse `dual` (N, c) mark the tight constraints.
    """

    def __init__(self, spectrum: Spectrum, dual: Any, ridges: Array) -> None:
        class_weights = np.bincount(dual.indices, 1 / ridges[dual.tocoo().row], dual.shape[1]) / 2
        self.directions = spectrum.directions
        # Every direction is scaled by `base_scales` (c,), and the leading ones by `extra_scales` (q, c) more.
        self.base_scales = (1 + spectrum.beyond(len(spectrum.squares)) * class_weights) ** -0.5
        self.extra_scales = (1 + np.outer(spectrum.squares, class_weights)) ** -0.5 - self.base_scales

    def step(self, U: Array) -> Array:
        return U * self.base_scales + matmul(self.directions.T, self.extra_scales * matmul(self.directions, U))

    slope = step  # The map is symmetric.


class Coupled:
    """Coordinates that give Newton's step along the leading directions, with all classes together.

    They suit few classes and many rows. The entries of the sparse `dual` (N, c) mark the tight constraints, and
    `constant` is the value of the feature that follows those in `F` (N, r).
    """

    def __init__(
        self, spectrum: Spectrum, dual: Any, ridges: Array, F: Any, constant: float, labels: Array, temperatures: Array
    ) -> None:
        classes = dual.shape[1]
        self.directions = spectrum.directions[: _MAX_UNKNOWNS // classes]
        q = len(self.directions)

        # Sample the examples that have a tight constraint, and weight each by how many of its class it stands for.
        rows = np.flatnonzero(np.diff(dual.indptr))
        counts = np.bincount(labels[rows], minlength=classes)
        sample_counts = capped(counts, _MAX_ROWS)
        rows = rows[drawn(labels[rows], sample_counts[: labels[rows].max() + 1])]
        weights = (counts / np.maximum(sample_counts, 1))[labels[rows]] / ridges[rows]
        tight = dual[rows].toarray() != 0

        leading = self.directions[:, :-1].T.astype(F.dtype)
        projected = np.concatenate([product(F[rows[part]], leading) for part in blocks(len(rows), 4096)])
        projected = (projected + constant * self.directions[:, -1]).astype(np.float32)
        free = tight * temperatures  # the direction in which an example's tight scores can move together
        free /= np.linalg.norm(free, axis=1, keepdims=True)

        # Only the lower triangles are filled, since `cholesky` and `eigh` read no more.
        hessian = np.zeros((classes, q, classes, q))
        coupling = np.zeros((classes, classes))
        for k, j in zip(*np.tril_indices(classes)):
            both = np.flatnonzero(tight[:, k] & tight[:, j])
            if len(both):
                identity = 1.0 if k == j else 0.0
                pair_weights = weights[both] * (identity - free[both, k] * free[both, j])
                hessian[k, :, j] = matmul(projected[both].T * pair_weights.astype(projected.dtype), projected[both])
                coupling[k, j] = pair_weights.sum()
        self.lower = _cholesky_with_identity(hessian.reshape(classes * q, -1))

        # Outside the leading directions, one matrix (c, c) serves for all.
        values, vectors = eigh(coupling)
        scales = (1 + spectrum.beyond(q) * np.maximum(values, 0)) ** -0.5
        self.base_transform = (vectors * scales) @ vectors.T

    def step(self, U: Array) -> Array:
        return self._apply(U, "T")

    def slope(self, gradient: Array) -> Array:
        return self._apply(gradient, "N")

    def _apply(self, U: Array, trans: str) -> Array:
        """Return `U` solved against `lower` along the leading directions, and times `base_transform` along the rest."""
        leading = matmul(self.directions, U)
        solved = solve_triangular(self.lower, leading.T.ravel(), trans, lower=True, check_finite=False)
        correction = solved.reshape(leading.T.shape).T - matmul(leading, self.base_transform)
        return matmul(U, self.base_transform) + matmul(self.directions.T, correction)


def _cholesky_with_identity(block: Array) -> Array:
    """Return the lower Cholesky factor of the identity plus `block`, and overwrite the diagonal of `block`.

    The diagonal is raised as far as rounding errors make necessary.
    """
    diagonal = block.diagonal().copy()
    jitter = 1e-6
    while True:
        np.fill_diagonal(block, 1 + diagonal * (1 + jitter))
        try:
            return cholesky(block, lower=True)
        except LinAlgError:
            jitter *= 10
