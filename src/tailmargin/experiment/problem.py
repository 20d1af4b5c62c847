"""The kernel of the `linear` and `rbf` backbones, and the predictors trained on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.experiment.data import Data
from tailmargin.files import read_arrays, write_arrays
from tailmargin.linalg import matmul
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.kernels import Kernel, linear_scores
from tailmargin.margin.solver import MarginFit, MarginSolver
from tailmargin.terminal import working
from tailmargin.theory.measured import KernelSummary

_FORMAT = 1
_KEPT_TEST_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class Predictor:
    """Scores are `features @ weights + bias`, where the features of an RBF predictor are its kernel values."""

    weights: Array
    bias: Array

    def save(self, path: Path, width: float | None) -> None:
        write_arrays(path, {"weights": self.weights, "bias": self.bias, "width": width or np.nan}, _FORMAT)

    @classmethod
    def load(cls, path: Path) -> tuple["Predictor", float | None]:
        arrays = read_arrays(path, ("weights", "bias", "width"), _FORMAT)
        return cls(arrays["weights"], arrays["bias"]), None if np.isnan(arrays["width"]) else float(arrays["width"])


class Problem:
    """Everything is computed when first needed, and kept for the next job of the sweep."""

    def __init__(
        self, data: Data, X: Array, X_test: Array | None, width: float | None, ridge: float, warm_start: bool
    ) -> None:
        self.data, self.X_test, self.ridge, self.warm_start = data, X_test, ridge, warm_start
        self.kernel = Kernel(X, width)
        self._solved: tuple[object, MarginFit, float] | None = None

    @cached_property
    def K(self) -> Array:
        with working("Computing the kernel"):
            return self.kernel.train()

    @cached_property
    def solver(self) -> MarginSolver:
        return MarginSolver(self.K, self.data.train.labels, self.ridge, warm_start=self.warm_start)

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float = 1e-8, max_iter: int = 3000
    ) -> tuple[MarginFit, float]:
        """The solution and the seconds it took. The prediction and the training share one."""
        key = adjustment.margins.tolist(), adjustment.temperatures.tolist(), rho, tol, max_iter
        if self._solved is None or self._solved[0] != key:
            solver, start = self.solver, time.perf_counter()
            with working("Solving the margin problem"), self.naming_twins():
                self._solved = (
                    key,
                    solver.solve(adjustment, rho, tol=tol, max_iter=max_iter),
                    time.perf_counter() - start,
                )
        return self._solved[1:]

    @contextmanager
    def naming_twins(self) -> Iterator[None]:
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
        rows, columns = self.kernel.points.shape
        return self.kernel.width is None and not self.ridge and rows > max(5000, columns)

    @cached_property
    def factor(self) -> KernelFactor:
        return KernelFactor(self.K, self.ridge)

    @cached_property
    def summary(self) -> KernelSummary:
        if self.kernel.width is None:
            return KernelSummary.of_features(self.kernel.points, self.data.train.labels)
        return KernelSummary.of_kernel(self.K, self.data.train.labels)

    @cached_property
    def _test_kernel(self) -> Array | None:
        assert self.X_test is not None
        small = len(self.X_test) * len(self.kernel.points) <= _KEPT_TEST_ENTRIES
        return np.concatenate(list(self.kernel.test_blocks(self.X_test))) if small else None

    def predictor(self, coef: Array, bias: Array) -> Predictor:
        if self.kernel.width is None:
            return Predictor(matmul(np.asarray(self.kernel.points, dtype=float).T, coef), bias)
        return Predictor(coef, bias)

    def train_scores(self, predictor: Predictor) -> Array:
        return (
            linear_scores(self.kernel.points if self.kernel.width is None else self.K, predictor.weights)
            + predictor.bias
        )

    def test_scores(self, predictor: Predictor) -> Array | None:
        if self.X_test is None:
            return None
        with working("Scoring the test set"):
            if self.kernel.width is None:
                return linear_scores(self.X_test, predictor.weights) + predictor.bias
            if self._test_kernel is None:
                return self.kernel.scores(self.X_test, predictor.weights) + predictor.bias
            return matmul(self._test_kernel, predictor.weights) + predictor.bias

    def test_errors(self, predictor: Predictor, offsets: Array, scores: Array | None = None) -> Errors:
        """`scores` are the predictor's test scores, if they are already known."""
        data = self.data
        if data.test is None:
            assert data.sample is not None
            return Errors(data.sample.errors(predictor.weights, predictor.bias - offsets).confusion, data.counts)
        scores = self.test_scores(predictor) if scores is None else scores
        assert scores is not None
        return data.errors(data.test, scores - offsets)
