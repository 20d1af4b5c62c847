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
from tailmargin.exceptions import InputError, NotSeparableError
from tailmargin.experiment.data import Data
from tailmargin.files import read_arrays, write_arrays
from tailmargin.linalg import matmul
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.features import Solution
from tailmargin.margin.kernels import Kernel, linear_scores
from tailmargin.margin.problems import MarginProblem
from tailmargin.margin.space import Space
from tailmargin.terminal import working
from tailmargin.theory.measured import KernelSummary

_FORMAT = 2
_KEPT_TEST_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class Predictor:
    """Scores are `features @ weights + bias`. With a `width`, the features are RBF kernel values: to the `landmarks`
    if the kernel is approximated, and else to the training examples."""

    weights: Array
    bias: Array
    width: float | None = None
    landmarks: Array | None = None

    def save(self, path: Path) -> None:
        """Only landmarks need format 2."""
        arrays = {"weights": self.weights, "bias": self.bias, "width": self.width or np.nan}
        write_arrays(
            path, *((arrays, 1) if self.landmarks is None else (arrays | {"landmarks": self.landmarks}, _FORMAT))
        )

    @classmethod
    def load(cls, path: Path) -> "Predictor":
        arrays = read_arrays(path, ("weights", "bias", "width"), _FORMAT)
        width = None if np.isnan(arrays["width"]) else float(arrays["width"])
        return cls(arrays["weights"], arrays["bias"], width, arrays.get("landmarks"))


class Problem:
    """Everything is computed when first needed, and kept for the next job of the sweep."""

    def __init__(self, data: Data, space: Space, X_test: Array | None, ridge: float, warm_start: bool = False) -> None:
        self.data, self.space, self.X_test, self.ridge, self.warm_start = data, space, X_test, ridge, warm_start
        self._solved: tuple[object, Solution, float] | None = None

    @cached_property
    def margin(self) -> MarginProblem:
        with working("Computing the kernel"):
            return self.space.problem(self.ridge, self.warm_start)

    @property
    def K(self) -> Array:
        if not self.space.full:
            raise InputError(
                "This needs the kernel matrix. Set backbone.rank=full, or use solver=exact and theory=auto."
            )
        return self.margin.matrix

    def solve(
        self, adjustment: Adjustment, rho: float, tol: float = 1e-8, max_iter: int = 3000
    ) -> tuple[Solution, float]:
        """The solution and the seconds it took. The prediction and the training share one."""
        key = adjustment.margins.tolist(), adjustment.temperatures.tolist(), rho, tol, max_iter
        if self._solved is None or self._solved[0] != key:
            margin, start = self.margin, time.perf_counter()
            with working("Solving the margin problem") as progress, self.naming_twins():
                self._solved = key, margin.solve(adjustment, rho, tol, max_iter, progress), time.perf_counter() - start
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
        rows, columns = self.space.points.shape
        return self.space.width is None and not self.ridge and rows > max(5000, columns)

    @cached_property
    def factor(self) -> KernelFactor:
        return KernelFactor(self.K, self.ridge)

    @cached_property
    def summary(self) -> KernelSummary:
        if self.space.width is not None and self.space.full:
            return KernelSummary.of_kernel(self.K, self.space.labels)
        return KernelSummary.of_features(
            self.space.matrix if self.space.width else self.space.points, self.space.labels
        )

    @cached_property
    def _test_kernel(self) -> Array | None:
        assert self.X_test is not None
        if not self.space.full or len(self.X_test) * len(self.space.labels) > _KEPT_TEST_ENTRIES:
            return None
        return np.concatenate(list(Kernel(self.space.points, self.space.width).test_blocks(self.X_test)))

    def predictor(self, weights: Array, bias: Array) -> Predictor:
        """From a solution's weights."""
        kernel, weights = self.space.expansion(weights)
        return Predictor(weights, bias, self.space.width, None if kernel is None or self.space.full else kernel.points)

    def _scores(self, predictor: Predictor, X: Array) -> Array:
        if predictor.width is None:
            scores = linear_scores(X, predictor.weights, np.float32 if len(X) * len(predictor.bias) > 10**7 else float)
        else:
            points = self.space.points if predictor.landmarks is None else predictor.landmarks
            scores = Kernel(points, predictor.width).scores(X, predictor.weights)
        scores += predictor.bias
        return scores

    def train_scores(self, predictor: Predictor) -> Array:
        if predictor.width is not None and self.space.full and "margin" in vars(self):
            return linear_scores(self.K, predictor.weights) + predictor.bias
        return self._scores(predictor, self.space.points)

    def test_scores(self, predictor: Predictor) -> Array | None:
        if self.X_test is None:
            return None
        with working("Scoring the test set"):
            if predictor.width is None or predictor.landmarks is not None or self._test_kernel is None:
                return self._scores(predictor, self.X_test)
            return matmul(self._test_kernel, predictor.weights) + predictor.bias

    def test_errors(self, predictor: Predictor, offsets: Array, scores: Array | None = None) -> Errors:
        """`scores` are the predictor's test scores, if they are already known."""
        data = self.data
        if data.test is None:
            assert data.sample is not None
            return Errors(data.sample.errors(predictor.weights, predictor.bias - offsets).confusion, data.counts)
        scores = self.test_scores(predictor) if scores is None else scores
        assert scores is not None
        return data.errors(data.test, scores, offsets)
