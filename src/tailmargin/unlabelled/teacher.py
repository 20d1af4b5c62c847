"""Kernel ridge regression on a few labelled rows, which guesses the labels of the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.unlabelled.graph import cluster_coordinates, plain_coordinates

_RIDGE = 0.3
_WIDTH = 0.55  # as a share of the median distance
# The share of the kernel that is on the cluster coordinates. The rest is on the features as they are, which keeps what
# tells apart classes that do not follow the clusters.
_CLUSTER_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Teacher:
    """`k_all_labelled` (m, n) is the kernel between m rows and the first n of them, which have the `labels` (n,)."""

    k_all_labelled: Array
    labels: Array

    @classmethod
    def on_clusters(cls, points: Any, labels: Array, seed: int) -> "Teacher":
        """Return the teacher that sees the clusters of the distinct `points` (m, d)."""
        kernel = _CLUSTER_SHARE * _kernel(cluster_coordinates(plain_coordinates(points, seed)), len(labels))
        kernel += (1 - _CLUSTER_SHARE) * _kernel(points, len(labels))
        return cls(kernel, labels)

    @classmethod
    def without_a_pool(cls, points: Any, labels: Array) -> "Teacher":
        """Return the teacher that sees only the labelled `points` (n, d)."""
        return cls(_kernel(points, len(labels)), labels)

    def scores(self, known: Array) -> Array:
        """Return all rows' scores (m, c) from the labels in the mask `known` (n,).

        The classes are weighed alike, whatever their numbers of labels.
        """
        labels = self.labels[known]
        counts = np.bincount(labels, minlength=self.labels.max() + 1)
        rows = np.flatnonzero(known)
        matrix = self.k_all_labelled[np.ix_(rows, rows)] + np.diag(_RIDGE * counts[labels] / counts.mean())
        coef = np.zeros((len(known), len(counts)))
        coef[rows] = solve(matrix, np.eye(len(counts))[labels] - 1 / len(counts), assume_a="pos")
        return matmul(self.k_all_labelled, coef)


def _kernel(points: Any, count: int) -> Array:
    """Return the RBF kernel (m, count) between all the `points` (m, d) and the first few."""
    return np.concatenate(list(Kernel(points[:count], _WIDTH * median_distance(points)).test_blocks(points)))
