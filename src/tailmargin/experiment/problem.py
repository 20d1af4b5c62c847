"""The kernel of the `linear` and `rbf` backbones, and the errors of what is trained on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError, NotSeparableError
from tailmargin.experiment.data import Data
from tailmargin.experiment.grouping import training_grouping
from tailmargin.flaws.grouping import Grouping
from tailmargin.geometry.scaling import Scaling
from tailmargin.linalg import matmul
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.kernels import Kernel, linear_scores
from tailmargin.margin.problems import MarginProblem
from tailmargin.margin.space import Space
from tailmargin.model.scorer import Scorer
from tailmargin.runs.results import SolverReport
from tailmargin.terminal import working
from tailmargin.theory.measured import KernelSummary

_KEPT_TEST_ENTRIES = 2**25
_DOUBLE_PRECISION_SCORES = 10**7


class Problem:
    """One run's kernel, on the training points of `space`. `X_test` (n, d) are the test features, if there are any.

    Everything is computed when first needed, and kept for the next job of the sweep. The scorers here take features
    that are already scaled, and have no offsets. What a table's own columns showed of its groups is `known`.
    """

    def __init__(
        self,
        data: Data,
        space: Space,
        X_test: Array | None,
        ridge: float,
        warm_start: bool = False,
        known: Grouping | None = None,
    ) -> None:
        self.data = data
        self.space = space
        self.X_test = X_test
        self.ridge = ridge
        self._warm_start = warm_start
        self._known = known
        self._solved: tuple[object, MarginFit, float] | None = None

    @cached_property
    def margin(self) -> MarginProblem:
        with working("Computing the kernel"):
            return self.space.problem(self.ridge, self._warm_start)

    @cached_property
    def grouping(self) -> Grouping:
        """The examples to hold out together."""
        return training_grouping(self.data, self.space.points, self._known)

    @property
    def K(self) -> Array:
        """The kernel matrix (N, N), without the ridge."""
        if not self.space.full:
            raise InputError(
                "This needs the kernel matrix. Set backbone.rank=full, or use solver=exact and theory=auto."
            )
        return self.margin.matrix

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float = 1e-8, max_iter: int = 3000
    ) -> tuple[MarginFit, float]:
        """Return the solution and the seconds that it took. The prediction and the training share one solve."""
        key = adjustment.margins.tolist(), adjustment.temperatures.tolist(), rho, tol, max_iter
        if self._solved is None or self._solved[0] != key:
            margin = self.margin
            start = time.perf_counter()
            with working("Solving the margin problem") as progress, self.naming_twins():
                fit = margin.solve(adjustment, rho, tol, max_iter, progress)
                self._solved = key, fit, time.perf_counter() - start
        return self._solved[1:]

    @contextmanager
    def naming_twins(self) -> Iterator[None]:
        """Raise if two equal examples have different labels, naming them as their owner knows them."""
        try:
            yield
        except NotSeparableError as error:
            if error.twins is None:
                raise
            raise NotSeparableError(
                f"The training data cannot be separated: {' and '.join(map(self.data.example, error.twins))} are "
                "identical. Remove one of them, or set backbone.ridge=0.1 to allow margin violations."
            ) from None

    @property
    def may_overlap(self) -> bool:
        """Whether the classes are unlikely to be separable, and finding out would take long."""
        rows, columns = self.space.points.shape
        return self.space.width is None and not self.ridge and rows > max(5000, columns)

    @cached_property
    def factor(self) -> KernelFactor:
        return KernelFactor(self.K, self.ridge)

    @cached_property
    def summary(self) -> KernelSummary:
        return summary_of(self.space, self.space.labels)

    def scorer(self, coef: Array, bias: Array) -> Scorer:
        """Return the scorer of a fit's `coef` and `bias`."""
        return self.scorer_on(*self.space.expansion(coef), bias)

    def scorer_on(self, kernel: Kernel | None, weights: Array, bias: Array) -> Scorer:
        """Return the scorer with these `weights` on a kernel's values, or with no kernel on the features."""
        return Scorer(Scaling.none(self.space.points.shape[1]), kernel, weights, bias, np.zeros(len(bias)))

    def train_scores(self, scorer: Scorer) -> Array:
        """Return the scores (N, c) of the training examples."""
        if scorer.kernel is not None and self.space.full:
            return linear_scores(self.K, scorer.weights) + scorer.bias
        return _scores(scorer, self.space.points)

    def test_scores(self, scorer: Scorer) -> Array | None:
        """Return the scores (n, c) of the test examples, or None if the errors are computed without any."""
        if self.X_test is None:
            return None
        with working("Scoring the test set"):
            if scorer.kernel is None or self._test_kernel is None:
                return _scores(scorer, self.X_test)
            return matmul(self._test_kernel, scorer.weights) + scorer.bias

    def test_errors(self, scorer: Scorer, offsets: Array, scores: Array | None = None) -> Errors:
        """Return the test errors with these `offsets`. `scores` are the test scores, if they are already known."""
        data = self.data
        if data.test is None:
            assert data.sample is not None
            return Errors(data.sample.errors(scorer.weights, scorer.bias - offsets).confusion, data.counts)
        scores = self.test_scores(scorer) if scores is None else scores
        assert scores is not None
        return data.errors(data.test, scores, offsets)

    @cached_property
    def _test_kernel(self) -> Array | None:
        """The kernel values (n, N) between test and training examples, if they are few enough to keep."""
        assert self.X_test is not None
        if not self.space.full or len(self.X_test) * len(self.space.labels) > _KEPT_TEST_ENTRIES:
            return None
        return np.concatenate(list(Kernel(self.space.points, self.space.width).test_blocks(self.X_test)))


def _scores(scorer: Scorer, X: Array) -> Array:
    """Return what `scorer(X)` does for features that are already scaled, in single precision if the scores are many."""
    if scorer.kernel is not None:
        return scorer.kernel.scores(X, scorer.weights) + scorer.bias
    many = len(X) * len(scorer.bias) > _DOUBLE_PRECISION_SCORES
    scores = linear_scores(X, scorer.weights, np.float32 if many else float)
    scores += scorer.bias
    return scores


def summary_of(space: Space, labels: Array) -> KernelSummary:
    """Return what the paper's model needs of a kernel whose points have these `labels` (N,)."""
    if space.width is None:
        return KernelSummary.of_features(space.points, labels)
    if space.full:
        return KernelSummary.of_kernel(space.matrix, labels)
    return KernelSummary.of_features(space.matrix, labels)


def solver_report(fit: MarginFit, seconds: float) -> SolverReport:
    return SolverReport(
        seconds=seconds, objective=fit.objective, gap=fit.gap, converged=fit.converged, iterations=fit.iterations
    )
