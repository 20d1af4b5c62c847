"""Features and kernel for the `linear` and `rbf` backbones, and the predictors trained on them."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config
from tailmargin.experiment.data import Data, data_key
from tailmargin.experiment.shared import shared
from tailmargin.files import read_arrays, write_arrays
from tailmargin.linalg import matmul
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.kernels import Kernel, check_kernel_size, linear_scores, median_distance
from tailmargin.margin.solver import MarginFit, MarginSolver
from tailmargin.terminal import working
from tailmargin.theory.measured import KernelSummary

if TYPE_CHECKING:
    from tailmargin.training.encoders import Encoder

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

    def solve(self, adjustment: Adjustment, rho: float, tol: float, max_iter: int = 3000) -> tuple[MarginFit, float]:
        """The solution and the seconds it took. The prediction and the training share one."""
        key = adjustment.margins.tolist(), adjustment.temperatures.tolist(), rho, tol, max_iter
        if self._solved is None or self._solved[0] != key:
            solver, start = self.solver, time.perf_counter()
            with working("Solving the margin problem"):
                self._solved = (
                    key,
                    solver.solve(adjustment, rho, tol=tol, max_iter=max_iter),
                    time.perf_counter() - start,
                )
        return self._solved[1:]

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


def shared_encoder(settings: Config, key: str) -> "Encoder":
    from tailmargin.training.encoders import load_encoder

    arguments = [settings[name] for name in ("name", "model", "weights", "size")]
    with working(f"Loading {settings['model']}"):
        return shared(
            "encoder", arguments, lambda: load_encoder(arguments[0], arguments[1], arguments[2], arguments[3], key)
        )


def load_features(config: Config, data: Data) -> tuple[Array, Array | None]:
    """The training and test features."""
    if config["backbone"]["name"] == "rbf" or config["solver"]["name"] != "gd" or config["backbone"]["ridge"]:
        shared("size", len(data.train.labels), lambda: check_kernel_size(len(data.train.labels)))
    return shared("features", [data_key(config), config["encoder"]], lambda: _features(config, data))


def _features(config: Config, data: Data) -> tuple[Array, Array | None]:
    encoder, train, test = config["encoder"], data.train.inputs, data.test.inputs if data.test else None
    if not isinstance(train, Images):
        if encoder["name"] != "pixels":
            raise InputError(
                f"encoder={encoder['name']} needs images, and dataset={config['dataset']['name']} has none. "
                "Leave the encoder out."
            )
        assert not isinstance(test, Images)
        return train, test
    assert isinstance(test, Images)
    if encoder["name"] == "pixels":
        size = train.natural_size() if encoder["size"] is None else (encoder["size"], encoder["size"])
        return train.pixels(size), test.pixels(size)
    model = shared_encoder(encoder, "encoder")
    return model.features(train), model.features(test)


def load_problem(config: Config, data: Data) -> Problem:
    X, X_test = load_features(config, data)
    backbone, warm_start = config["backbone"], bool(config["solver"].get("warm_start"))

    def build() -> Problem:
        width = None if backbone["name"] == "linear" else backbone["width"] or median_distance(X) / 2
        return Problem(data, X, X_test, width, backbone["ridge"], warm_start)

    return shared("problem", [backbone["name"], backbone.get("width"), backbone["ridge"], warm_start], build)
