"""A kernel classifier that is trained on guesses at the labels of unlabelled rows.

A *teacher* sees only the labelled rows, in coordinates in which the clusters of all rows stand out, and guesses the
other labels. A *student* is fitted to the guesses with an ordinary kernel, so that it needs no graph to score a new
row. It is fitted twice: its first leave-one-out scores correct the guesses.

Both are kernel ridge regressions, so all that is slow is independent of the labels and serves every fold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, cholesky, solve, solve_triangular
from scipy.special import softmax

from tailmargin.checks import Array
from tailmargin.linalg import gram, matmul
from tailmargin.margin.kernels import Kernel, median_distance, squared_norms
from tailmargin.margin.nystrom import Nystrom
from tailmargin.margin.task import Progress
from tailmargin.unlabelled.graph import cluster_coordinates, plain_coordinates

_MOST_LANDMARKS = 2500
_RIDGE = 0.3  # of both regressions, as a share of the kernel's variance
_TEACHER_WIDTH = 0.55  # as a share of the median distance
# The share of the teacher's kernel that is on the cluster coordinates. The rest is on the features as they are, which
# keeps what tells apart classes that do not follow the clusters.
_CLUSTER_SHARE = 0.35
_SHARPNESS = 10.0  # the logit by which a typical row's best class exceeds its average class in a guess
_TEACHER_SAY = 0.5  # how much the teacher's scores count beside the student's in the corrected guesses


@dataclass(frozen=True, eq=False)
class Student:
    """Scores a row as `kernel(row) @ weights + bias`, where `weights` is (r, c) and `bias` (c,).

    `left_out` (m, c) has the scores that each training row would get if its own guess had been left out.
    """

    kernel: Kernel
    weights: Array
    bias: Array
    left_out: Array

    def scores(self, points: Any) -> Array:
        """Return the scores (n, c) of the `points` (n, d)."""
        return self.kernel.scores(points, self.weights) + self.bias


class SelfTraining:
    """Trains students on the distinct `points` (m, d), of which the first n have these `labels` (n,).

    Their kernel is RBF with this `width`, or linear if that is None.
    """

    def __init__(self, points: Any, labels: Array, width: float | None, seed: int, progress: Progress) -> None:
        self._labels = labels
        self._one_hot = np.eye(labels.max() + 1)[labels]

        progress("finding the unlabelled rows' neighbours")
        coordinates = cluster_coordinates(plain_coordinates(points, seed))
        self._k_all_labelled = _CLUSTER_SHARE * _kernel_with_first(coordinates, len(labels))
        self._k_all_labelled += (1 - _CLUSTER_SHARE) * _kernel_with_first(points, len(labels))

        progress("computing the unlabelled rows' kernel")
        landmarks = np.sort(np.random.default_rng(seed).permutation(points.shape[0])[:_MOST_LANDMARKS])
        self._nystrom = Nystrom.on(points[landmarks], width)
        self._regression = _Ridge(self._nystrom.features(points))

    def student(self, known: Array) -> Student:
        """Return the student that knows only the labels in the mask `known` (n,), which includes every class."""
        rows = np.flatnonzero(known)
        taught = _in_units_of_the_best(self._teacher_scores(rows))
        _, first_scores = self._regression.fit(self._targets(taught, rows))
        corrected = _in_units_of_the_best(_in_units_of_the_best(first_scores) + _TEACHER_SAY * taught)
        solution, left_out = self._regression.fit(self._targets(corrected, rows))
        coef, bias = self._regression.coef_and_bias(solution)
        return Student(self._nystrom.kernel, self._nystrom.weights(coef), bias, left_out)

    def _teacher_scores(self, rows: Array) -> Array:
        """Return all rows' scores (m, c) from the labelled ones at these positions, with the classes weighed alike."""
        labels = self._labels[rows]
        counts = np.bincount(labels)
        matrix = self._k_all_labelled[np.ix_(rows, rows)] + np.diag(_RIDGE * counts[labels] / counts.mean())
        coef = np.zeros_like(self._one_hot)
        coef[rows] = solve(matrix, self._one_hot[rows] - 1 / len(counts), assume_a="pos")
        return matmul(self._k_all_labelled, coef)

    def _targets(self, scores: Array, rows: Array) -> Array:
        """Return what to fit (m, c): guesses from these `scores` (m, c), but the true labels at the positions `rows`.

        The classes' shares of the pool are never assumed. A class with the guessed size n gets the margin `n^-0.5`.
        """
        guesses = softmax(_SHARPNESS * scores, axis=1)
        guesses[rows] = self._one_hot[rows]
        sizes = guesses.sum(axis=0)
        return (guesses / np.sqrt(sizes / sizes.mean())).astype(np.float32)


class _Ridge:
    """Ridge regression with a bias on the `features` (m, r), factorised once for any targets."""

    def __init__(self, features: Array) -> None:
        mean_diagonal = float(squared_norms(features).mean())
        variance = max(mean_diagonal - float((features.mean(axis=0, dtype=float) ** 2).sum()), 1e-6 * mean_diagonal)
        self._constant = variance**0.5  # the feature whose coefficient is the bias
        design = np.column_stack([features, np.full(len(features), self._constant)])
        self._lower = cholesky(gram(design.T) + _RIDGE * variance * np.eye(design.shape[1]), lower=True)
        # The fitted values of any targets are `whitened @ whitened.T @ targets`.
        self._whitened = blas.dtrsm(1.0, self._lower, design.T, lower=1, overwrite_b=1).T.astype(np.float32)
        self._leverages = squared_norms(self._whitened)[:, None].clip(max=1 - 1e-4)

    def fit(self, targets: Array) -> tuple[Array, Array]:
        """Return the solution (r + 1, c) for these `targets` (m, c), and each row's leave-one-out values (m, c)."""
        solution = matmul(self._whitened.T, targets)
        fitted = matmul(self._whitened, solution)
        return solution, (fitted - self._leverages * targets) / (1 - self._leverages)

    def coef_and_bias(self, solution: Array) -> tuple[Array, Array]:
        """Return a `solution` as coefficients (r, c) on the features, and a bias (c,)."""
        coef = solve_triangular(self._lower, solution.astype(float), lower=True, trans="T")
        return coef[:-1], self._constant * coef[-1]


def _kernel_with_first(points: Any, count: int) -> Array:
    """Return the teacher's RBF kernel (m, count) between all the `points` (m, d) and the first few."""
    kernel = Kernel(points[:count], _TEACHER_WIDTH * median_distance(points))
    return np.concatenate(list(kernel.test_blocks(points)))


def _in_units_of_the_best(scores: Array) -> Array:
    """Return the `scores` (m, c) scaled so that each row's mean is 0, and the rows' best scores have a mean of 1."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    return centred / (centred.max(axis=1).mean() or 1.0)
