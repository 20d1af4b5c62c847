"""One margin problem in two forms, on a kernel matrix or on features, with the scores of examples left out of it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.linalg import blocks, product
from tailmargin.margin.cavity import feature_variances, freedoms, kernel_variances
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.features import FeatureSolver, Solution
from tailmargin.margin.held_out import held_out_scores
from tailmargin.margin.kernels import linear_scores, squared_norms
from tailmargin.margin.rivals import solve_on_rivals
from tailmargin.margin.solver import MarginFit, MarginSolver
from tailmargin.sampling import class_means

Progress = Callable[[str], None]
_LARGEST_BLOCK = 6000  # the cavity inverts one matrix for each class


def solution_of(fit: MarginFit) -> Solution:
    dual = None if fit._dual is None else sparse.csr_array(fit._dual)
    return Solution(fit.coef, fit.bias, dual, fit.objective, fit.gap, fit.converged, fit.iterations)


class MarginProblem:
    """A solution's scores on the training examples are `matrix @ weights + bias`. `ridges` has one entry for each."""

    def __init__(self, matrix: Any, labels: Array, ridge: float | Array) -> None:
        self.matrix, self.labels = matrix, labels
        self.ridges = np.broadcast_to(np.asarray(ridge, dtype=float), len(labels))

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress | None = None
    ) -> Solution:
        raise NotImplementedError

    def part(self, kept: Array) -> tuple["MarginProblem", Any]:
        """The problem on the rows `kept`, and the matrix that scores the others."""
        raise NotImplementedError

    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        raise NotImplementedError

    def _similarities(self) -> tuple[Array, Array]:
        """Each example's kernel value with itself, and its mean with its class."""
        raise NotImplementedError

    def has_cavity(self, solution: Solution) -> bool:
        return True

    def scores(self, solution: Solution) -> Array:
        """In single precision if they are many."""
        many = len(self.labels) * len(solution.bias) > 10**7
        scores = linear_scores(self.matrix, solution.weights, np.float32 if many else np.float64)
        scores += solution.bias
        return scores

    def scores_of_the_rest(self, kept: Array, adjustment: Adjustment, rho: float) -> Array:
        problem, others = self.part(kept)
        solution = problem.solve(adjustment, rho, 1e-3)
        return linear_scores(others, solution.weights) + solution.bias

    def leave_one_out(self, solution: Solution, temperatures: Array, rho: float, first: Array | None = None) -> Array:
        """Scores (N, c) before offsets. `first[i]` is the first copy of row `i`; copies are left out together.

        The only example of a class gets the scores of an imagined classmate, as far off as classmates are elsewhere.
        """
        first = np.arange(len(self.labels)) if first is None else first
        entries, copies = solution.dual.tocoo(), np.bincount(first, minlength=len(first))
        real = np.abs(entries.data) > 1e-9 * np.abs(entries.data).max()
        coef = sparse.csc_array(
            (entries.data[real], (first[entries.row[real]], entries.col[real])), shape=entries.shape
        )
        ridges, (own, mates) = self.ridges / np.maximum(copies, 1), self._similarities()
        spread = max(float((own - mates).mean()), 1e-3 * float(own.mean())) or 1.0
        freedom = freedoms(
            coef, temperatures, ridges, lambda rows, shifts: self._variances(rows, 1 / rho, shifts), spread
        )
        change = freedom - ridges[coef.indices]
        if (lone := np.bincount(self.labels, copies > 0)[self.labels] == 1).any() and not lone.all():
            change[lone[coef.indices]] = self._strangeness()
        scores = self.scores(solution)
        scores[coef.indices, coef.tocoo().col] -= change * coef.data
        return scores if copies.all() else scores[first]

    def by_folds(self, folds: Array, adjustments: Sequence[Adjustment], rho: float) -> Array:
        """Those of fold `f` come from training on the rest with `adjustments[f]`. Fold -1 is never left out."""
        scores = np.empty((len(folds), len(adjustments[0].margins)))
        for fold, adjustment in enumerate(adjustments):
            scores[folds == fold] = self.scores_of_the_rest(folds != fold, adjustment, rho)
        if (kept := folds < 0).any():
            solution = self.solve(adjustments[0], rho, 1e-3)
            scores[kept] = self.scores(solution)[kept] - self._strangeness() * solution.dual[kept].toarray()
        return scores

    def _strangeness(self) -> float:
        """How much larger an example's kernel value is with itself than with a classmate, on average."""
        (own, mates), sizes = self._similarities(), np.bincount(self.labels)[self.labels]
        return float(((own - mates) * sizes / np.maximum(sizes - 1, 1))[sizes > 1].mean())


class KernelProblem(MarginProblem):
    def __init__(self, K: Array, labels: Array, ridge: float, warm_start: bool = False) -> None:
        super().__init__(K, labels, ridge)
        self.ridge, self.warm_start = ridge, warm_start

    @cached_property
    def solver(self) -> MarginSolver:
        return MarginSolver(self.matrix, self.labels, self.ridge, warm_start=self.warm_start)

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress | None = None
    ) -> Solution:
        size, rows, classes = float(np.diag(self.matrix).mean()), len(self.labels), len(adjustment.margins)
        suits_single_precision = tol >= 1e-4 and self.ridge > 0.01 * (size + 1 / rho)
        if suits_single_precision and classes >= 25 and rows >= 2000:
            solution = solve_on_rivals(self.matrix, self.labels, adjustment, rho, self.ridge, tol)
            if solution is not None:
                return solution
        return solution_of(self.solver.solve(adjustment, rho, tol=tol, max_iter=max_iter))

    def part(self, kept: Array) -> tuple[MarginProblem, Any]:
        return KernelProblem(self.matrix[np.ix_(kept, kept)], self.labels[kept], self.ridge), self.matrix[
            np.ix_(~kept, kept)
        ]

    def by_folds(self, folds: Array, adjustments: Sequence[Adjustment], rho: float) -> Array:
        return held_out_scores(KernelFactor(self.matrix, self.ridge), self.labels, folds, adjustments, rho)

    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        return kernel_variances(self.matrix[np.ix_(rows, rows)], constant, shifts)

    def _similarities(self) -> tuple[Array, Array]:
        return np.diag(self.matrix), class_means(self.matrix, self.labels)[self.labels, np.arange(len(self.labels))]


class FeatureProblem(MarginProblem):
    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress | None = None
    ) -> Solution:
        return FeatureSolver(self.matrix, self.labels, self.ridges).solve(adjustment, rho, tol, max_iter, progress)

    def part(self, kept: Array) -> tuple[MarginProblem, Any]:
        return FeatureProblem(self.matrix[kept], self.labels[kept], self.ridges[kept]), self.matrix[~kept]

    def has_cavity(self, solution: Solution) -> bool:
        narrow = self.matrix.shape[1] <= _LARGEST_BLOCK and not sparse.issparse(self.matrix)
        return narrow or np.bincount(solution.dual.indices).max() <= _LARGEST_BLOCK

    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        if len(rows) > (1 if self.ridges.all() else 2) * self.matrix.shape[1] and not sparse.issparse(self.matrix):
            return feature_variances(self.matrix, rows, constant, shifts)
        F = self.matrix[rows] if self.ridges.all() else self.matrix[rows].astype(float)
        return kernel_variances(product(F, F.T), constant, shifts)

    def _similarities(self) -> tuple[Array, Array]:
        means, mates = class_means(self.matrix, self.labels).T.astype(self.matrix.dtype), np.empty(len(self.labels))
        for rows in blocks(len(mates), 4096):
            mates[rows] = product(self.matrix[rows], means)[np.arange(rows.stop - rows.start), self.labels[rows]]
        return squared_norms(self.matrix), mates
