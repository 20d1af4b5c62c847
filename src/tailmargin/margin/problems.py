"""One margin problem in two forms, on a kernel matrix or on features, with the scores of examples left out of it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import Array
from tailmargin.linalg import blocks, product, upper_submatrix
from tailmargin.margin import methods
from tailmargin.margin.block_descent import ScoredFit
from tailmargin.margin.cavity import cavity_variances, feature_variances, kernel_variances
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.folds import solve_folds
from tailmargin.margin.kernels import linear_scores, squared_norms
from tailmargin.margin.task import FeatureTask, KernelTask, Progress, WarmStarts, no_progress
from tailmargin.sampling import class_means

ROUGH_TOL = 1e-3  # the relative gap of solves that serve only to score examples that were left out
_LARGEST_BLOCK = 6000  # the cavity method inverts one matrix for each class
_SMALL_CLASS = 20  # above this size, one example adds so little that a rough leverage will do
_DOUBLE_PRECISION_SCORES = 10**7
_SHARED_FACTOR_ROWS = 3000  # above this, block descent on each fold is faster than one factorisation for all


class MarginProblem(ABC):
    """The margin problem on N training examples, for any adjustment.

    `matrix` is the kernel (N, N) or the features (N, r), so a fit's training scores are `matrix @ coef + bias`.
    `ridges` (N,) are added to the kernel's diagonal.
    """

    def __init__(self, matrix: Any, labels: Array, ridge: float | Array) -> None:
        self.matrix = matrix
        self.labels = labels
        self.ridges = np.broadcast_to(np.asarray(ridge, dtype=float), len(labels))

    @abstractmethod
    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress = no_progress
    ) -> MarginFit:
        """Return the solution, to a relative duality gap of `tol`."""

    @abstractmethod
    def _restricted(self, kept: Array) -> tuple["MarginProblem", Any]:
        """Return the problem on the rows of the mask `kept`, and the matrix that scores the other rows."""

    @abstractmethod
    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        """Return `1/diag(inverse(K[rows, rows] + constant + diag(shifts)))`."""

    @abstractmethod
    def _similarities(self) -> tuple[Array, Array]:
        """Return each example's kernel value with itself (N,), and its mean value with its whole class (N,)."""

    @abstractmethod
    def _kernels_of_means(self, means: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the class means' kernel with each other (c, c) and with the `rows` (n, c), and the diagonal (N,).

        `means` are those of the matrix's rows.
        """

    def can_leave_one_out(self, fit: MarginFit) -> bool:
        """Return whether the matrices that `leave_one_out` inverts are small enough."""
        return True

    def scores(self, fit: MarginFit) -> Array:
        """Return the training scores (N, c) before offsets, in single precision if they are many."""
        dtype = np.float32 if len(self.labels) * len(fit.bias) > _DOUBLE_PRECISION_SCORES else np.float64
        if isinstance(fit, ScoredFit):
            return fit.scores.astype(dtype)
        scores = linear_scores(self.matrix, fit.coef, dtype)
        scores += fit.bias
        return scores

    def targets_and_leverages(self, fit: MarginFit, rho: float, distinct: Array) -> tuple[Array, Array]:
        """Return each class's mean training scores (c, c) with the ridge's part, and its leverage (c,) on them.

        The leverages are those of a regression on the class means. Its noise is the ridge, and the variance within each
        class that those means leave unexplained. Without copies, the classes have `distinct` (c,) examples.
        """
        sizes = np.bincount(self.labels)
        means = class_means(self.matrix, self.labels)
        from_ridge = class_means(sparse.diags_array(self.ridges) @ fit.sparse_dual, self.labels)
        targets = product(means, fit.coef) + fit.bias + from_ridge

        rows = np.flatnonzero(distinct[self.labels] <= _SMALL_CLASS)
        gram, with_means, with_self = self._kernels_of_means(means, rows)
        ridges = np.bincount(self.labels, self.ridges) / sizes**2
        precision = np.linalg.inv(gram + 1 / rho + np.diag(ridges + (1e-9 * with_self.mean() or 1.0)))
        deviations = with_means - gram[self.labels[rows]]
        unexplained = with_self - np.diag(gram)[self.labels]
        unexplained[rows] -= (product(deviations, precision) * deviations).sum(axis=1)
        noises = ridges + np.bincount(self.labels, unexplained) / (sizes * np.maximum(distinct - 1, 1))
        return targets, np.clip(1 - noises * np.diag(precision), 0, 1)

    def scores_of_the_rest(self, kept: Array, adjustment: Adjustment, rho: float) -> Array:
        """Train on the rows of the mask `kept`, and return the scores (n, c) of the n other rows."""
        problem, others = self._restricted(kept)
        fit = problem.solve(adjustment, rho, ROUGH_TOL)
        return linear_scores(others, fit.coef) + fit.bias

    def leave_one_out(self, fit: MarginFit, temperatures: Array, rho: float, first: Array | None = None) -> Array:
        """Return each example's scores (N, c), before offsets, as if it had been left out of training.

        `first[i]` is the first copy of row `i`, and copies are left out together. The only example of a class gets the
        scores of an imagined classmate, which is as far from it as classmates are elsewhere.
        """
        first = np.arange(len(self.labels)) if first is None else first
        copies = np.bincount(first, minlength=len(first))
        # Copies act as one example, which has the sum of their coefficients and a share of their ridge.
        entries = fit.sparse_dual.tocoo()
        tight = np.abs(entries.data) > 1e-9 * np.abs(entries.data).max()
        places = first[entries.row[tight]], entries.col[tight]
        coef = sparse.csc_array((entries.data[tight], places), shape=entries.shape)
        ridges = self.ridges / np.maximum(copies, 1)

        with_self, with_class = self._similarities()
        within_class = max(float((with_self - with_class).mean()), 1e-3 * float(with_self.mean())) or 1.0
        variances = cavity_variances(
            coef, temperatures, ridges, lambda rows, shifts: self._variances(rows, 1 / rho, shifts), within_class
        )
        self_influence = variances - ridges[coef.indices]
        alone = np.bincount(self.labels, copies > 0)[self.labels] == 1
        if alone.any() and not alone.all():
            self_influence[alone[coef.indices]] = self._within_class_variance()

        scores = self.scores(fit)
        scores[coef.indices, coef.tocoo().col] -= self_influence * coef.data
        return scores if copies.all() else scores[first]

    def by_folds(self, folds: Array, adjustment: Adjustment, rho: float) -> Array:
        """Return each example's scores (N, c), before offsets, from training on the other `folds` (N,).

        An example in fold -1 is never left out. It gets the scores of an imagined classmate, as in `leave_one_out`.
        """
        scores = np.empty((len(folds), len(adjustment.margins)))
        for fold in range(folds.max() + 1):
            scores[folds == fold] = self.scores_of_the_rest(folds != fold, adjustment, rho)
        always_in = folds < 0
        if always_in.any():
            fit = self.solve(adjustment, rho, ROUGH_TOL)
            own_part = self._within_class_variance() * fit.sparse_dual[always_in].toarray()
            scores[always_in] = self.scores(fit)[always_in] - own_part
        return scores

    def _within_class_variance(self) -> float:
        """Return how much larger an example's kernel value is with itself than with a classmate, on average."""
        with_self, with_class = self._similarities()
        sizes = np.bincount(self.labels)[self.labels]
        return float(((with_self - with_class) * sizes / np.maximum(sizes - 1, 1))[sizes > 1].mean())


class KernelProblem(MarginProblem):
    """The problem on a kernel matrix. Its solves share the factorisations, and with `warm_start` their solutions."""

    def __init__(self, K: Array, labels: Array, ridge: float, warm_start: bool = False) -> None:
        super().__init__(K, labels, ridge)
        self.ridge = ridge
        self._warm_starts = WarmStarts() if warm_start else None

    @cached_property
    def _kernel(self) -> KernelFactor:
        return KernelFactor(self.matrix, self.ridge)

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress = no_progress
    ) -> MarginFit:
        task = KernelTask(
            kernel=self._kernel,
            labels=self.labels,
            adjustment=for_classes(adjustment, self.labels.max() + 1),
            rho=rho,
            tol=tol,
            max_iter=max_iter,
            warm_starts=self._warm_starts,
            allows_slack=True,
        )
        return methods.solve(task)

    def by_folds(self, folds: Array, adjustment: Adjustment, rho: float, tol: float = ROUGH_TOL) -> Array:
        is_large = len(folds) > _SHARED_FACTOR_ROWS
        if is_large and tol >= ROUGH_TOL and methods.suits_blocks(self._kernel, len(adjustment.margins), rho, tol):
            return super().by_folds(folds, adjustment, rho)
        scores, coef = solve_folds(self._kernel, self.labels, folds, adjustment, rho, tol)
        result = scores[folds, :, np.arange(len(folds))]
        always_in = folds < 0
        if always_in.any():
            own_part = coef * (self._within_class_variance() + self.ridge)
            result[always_in] = (scores - own_part).mean(axis=0).T[always_in]
        return result

    def _restricted(self, kept: Array) -> tuple[MarginProblem, Any]:
        problem = KernelProblem(self.matrix[np.ix_(kept, kept)], self.labels[kept], self.ridge)
        return problem, self.matrix[np.ix_(~kept, kept)]

    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        return kernel_variances(upper_submatrix(self.matrix, rows), constant, shifts)

    def _similarities(self) -> tuple[Array, Array]:
        with_each_class = class_means(self.matrix, self.labels)
        return np.diag(self.matrix), with_each_class[self.labels, np.arange(len(self.labels))]

    def _kernels_of_means(self, means: Array, rows: Array) -> tuple[Array, Array, Array]:
        return class_means(means.T, self.labels), means.T[rows], np.diag(self.matrix)


class FeatureProblem(MarginProblem):
    """The problem on dense or sparse features, whose kernel matrix is never formed."""

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000, progress: Progress = no_progress
    ) -> MarginFit:
        task = FeatureTask(
            features=self.matrix,
            labels=self.labels,
            ridges=self.ridges,
            adjustment=adjustment,
            rho=rho,
            tol=tol,
            max_iter=max_iter,
            progress=progress,
        )
        return methods.solve(task)

    def can_leave_one_out(self, fit: MarginFit) -> bool:
        if self.matrix.shape[1] <= _LARGEST_BLOCK and not sparse.issparse(self.matrix):
            return True
        return np.bincount(fit.sparse_dual.indices).max() <= _LARGEST_BLOCK

    def _restricted(self, kept: Array) -> tuple[MarginProblem, Any]:
        return FeatureProblem(self.matrix[kept], self.labels[kept], self.ridges[kept]), self.matrix[~kept]

    def _variances(self, rows: Array, constant: float, shifts: Array) -> Array:
        has_ridge = self.ridges.all()
        most_kernel_rows = self.matrix.shape[1] * (1 if has_ridge else 2)
        if len(rows) > most_kernel_rows and not sparse.issparse(self.matrix):
            return feature_variances(self.matrix, rows, constant, shifts)
        features = self.matrix[rows] if has_ridge else self.matrix[rows].astype(float)
        return kernel_variances(product(features, features.T), constant, shifts)

    def _similarities(self) -> tuple[Array, Array]:
        means = class_means(self.matrix, self.labels).T.astype(self.matrix.dtype)
        with_class = np.empty(len(self.labels))
        for rows in blocks(len(with_class), 4096):
            with_each_class = product(self.matrix[rows], means)
            with_class[rows] = with_each_class[np.arange(len(with_each_class)), self.labels[rows]]
        return squared_norms(self.matrix), with_class

    def _kernels_of_means(self, means: Array, rows: Array) -> tuple[Array, Array, Array]:
        return product(means, means.T), product(self.matrix[rows].astype(float), means.T), squared_norms(self.matrix)
