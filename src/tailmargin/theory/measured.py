"""The theory on real data, from a measured kernel and with no training."""

from dataclasses import dataclass

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.linalg import blocks, gram, matmul
from tailmargin.sampling import class_means
from tailmargin.theory.reduced import solve_reduced


@dataclass(frozen=True, eq=False)
class KernelSummary:
    """What the theory needs of a kernel: each point's sum over each class (N, c), the diagonal and `‖K‖²`."""

    sums: Array
    diagonal: Array
    squared_norm: float
    labels: Array

    @classmethod
    def of_kernel(cls, K: Array, labels: Array) -> "KernelSummary":
        members = np.eye(labels.max() + 1)[labels]
        return cls(matmul(K, members), np.diag(K).copy(), float(np.einsum("ij,ij->", K, K)), labels)

    @classmethod
    def of_features(cls, X: Array, labels: Array) -> "KernelSummary":
        """For the linear kernel, without forming it when there are more points than features."""
        X = np.asarray(X, dtype=float)
        if len(X) <= X.shape[1]:
            return cls.of_kernel(gram(X), labels)
        moments = sum(gram(X[rows].T) for rows in blocks(len(X), 8192))
        return cls(
            matmul(X, class_means(X, labels).T * np.bincount(labels)),
            np.einsum("ij,ij->i", X, X),
            float(np.square(moments).sum()),
            labels,
        )

    def predict(self, adjustment: Adjustment, rho: float, ridge: float = 0.0) -> Errors:
        """Solve the reduced problem on the measured Gram matrix of the class means, and score each training point by
        its mean kernel value to each class, leaving the point itself out."""
        counts, own = np.bincount(self.labels), (np.arange(len(self.labels)), self.labels)
        between = np.eye(len(counts))[self.labels].T @ self.sums / np.outer(counts, counts)
        coef, bias = solve_reduced((between + between.T) / 2 + np.diag(ridge / counts), adjustment, rho)
        values, peers = self.sums / counts, counts[self.labels] - 1
        # The only example of a class says nothing about its signal, so it is as close to it as to the others.
        strangers = (values.sum(axis=1) - values[own]) / (len(counts) - 1)
        values[own] = np.where(peers > 0, (self.sums[own] - self.diagonal) / np.maximum(peers, 1), strangers)
        return Errors.from_predictions(self.labels, (values @ coef + bias - adjustment.offsets).argmax(axis=1), counts)

    def distance_from_theory(self) -> float:
        """The paper's `min ‖K - a·B - b·I‖` in Frobenius norm, where `B` marks pairs of the same class."""
        n, trace = len(self.labels), self.diagonal.sum()
        pairs = (np.bincount(self.labels) ** 2).sum() - n
        within = self.sums[np.arange(n), self.labels].sum() - trace
        return float(np.sqrt(max(self.squared_norm - trace**2 / n - within**2 / max(pairs, 1), 0)))
