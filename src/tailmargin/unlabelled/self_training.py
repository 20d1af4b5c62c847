"""A kernel classifier that is trained on guesses at the labels of unlabelled rows.

A `Teacher` that sees the clusters of all rows makes the guesses. A *student* is fitted to them with an ordinary kernel,
so that it needs no graph to score a new row. It is fitted twice: its first leave-one-out scores correct the guesses.

Both are kernel ridge regressions, so all that is slow is independent of the labels and serves every fold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular
from scipy.special import softmax

from tailmargin.checks import Array
from tailmargin.linalg import gram, matmul
from tailmargin.margin.kernels import Kernel, squared_norms
from tailmargin.margin.nystrom import Nystrom
from tailmargin.margin.task import Progress
from tailmargin.unlabelled.teacher import Teacher

_MOST_LANDMARKS = 2500
_RIDGE = 0.3  # as a share of the kernel's variance
_SHARPNESS = 10.0  # the logit by which a typical row's best class exceeds its average class in a guess
# A class with n guessed rows gets the margin `n^-gamma`. With less, a small class is often swallowed by its neighbour.
_GAMMA = 0.85
_TEACHER_SAY = 0.5  # how much the teacher's scores count beside the student's in the corrected guesses


@dataclass(frozen=True, eq=False)
class Student:
    """Scores a row as `kernel(row) @ weights + bias`, where `weights` is (r, c) and `bias` (c,).

    `fitted` (m, c) has the training rows' scores, and `left_out` (m, c) what each would get without its own guess.
    """

    kernel: Kernel
    weights: Array
    bias: Array
    fitted: Array
    left_out: Array

    def scores(self, points: Any) -> Array:
        """Return the scores (n, c) of the `points` (n, d)."""
        return self.kernel.scores(points, self.weights) + self.bias


class SelfTraining:
    """Trains students on the distinct `points` (m, d), of which the first n have these `labels` (n,).

    Their kernel is RBF with this `width`, or linear if that is None.
    """

    def __init__(self, points: Any, labels: Array, width: float | None, seed: int, progress: Progress) -> None:
        progress("finding the unlabelled rows' neighbours")
        self._teacher = Teacher.on_clusters(points, labels, seed)

        progress("computing the unlabelled rows' kernel")
        landmarks = np.sort(np.random.default_rng(seed).permutation(points.shape[0])[:_MOST_LANDMARKS])
        self._nystrom = Nystrom.on(points[landmarks], width)
        self._regression = Ridge(self._nystrom.features(points))

    def student(self, known: Array) -> Student:
        """Return the student that knows only the labels in the mask `known` (n,)."""
        rows = np.flatnonzero(known)
        taught = _in_units_of_the_best(self._teacher.scores(known))
        *_, first_scores = self._regression.fit(self._targets(taught, rows))
        corrected = _in_units_of_the_best(_in_units_of_the_best(first_scores) + _TEACHER_SAY * taught)
        solution, fitted, left_out = self._regression.fit(self._targets(corrected, rows))
        coef, bias = self._regression.coef_and_bias(solution)
        return Student(self._nystrom.kernel, self._nystrom.weights(coef), bias, fitted, left_out)

    def _targets(self, scores: Array, rows: Array) -> Array:
        """Return what to fit (m, c): guesses from these `scores` (m, c), but the true labels at the positions `rows`.

        The classes' shares of the pool are never assumed. Their margins follow from how many rows they are guessed.
        """
        guesses = softmax(_SHARPNESS * scores, axis=1)
        guesses[rows] = np.eye(scores.shape[1])[self._teacher.labels[rows]]
        sizes = np.maximum(guesses.sum(axis=0), 1)
        return (guesses * (sizes / sizes.mean()) ** -_GAMMA).astype(np.float32)


class Ridge:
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

    def fit(self, targets: Array) -> tuple[Array, Array, Array]:
        """Return the solution (r + 1, c) for the `targets` (m, c), and its fitted and leave-one-out values (m, c)."""
        solution = matmul(self._whitened.T, targets)
        fitted = matmul(self._whitened, solution)
        return solution, fitted, (fitted - self._leverages * targets) / (1 - self._leverages)

    def coef_and_bias(self, solution: Array) -> tuple[Array, Array]:
        """Return a `solution` as coefficients (r, c) on the features, and a bias (c,)."""
        coef = solve_triangular(self._lower, solution.astype(float), lower=True, trans="T")
        return coef[:-1], self._constant * coef[-1]


def _in_units_of_the_best(scores: Array) -> Array:
    """Return the `scores` (m, c) scaled so that each row's mean is 0, and the rows' best scores have a mean of 1."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    return centred / (centred.max(axis=1).mean() or 1.0)
