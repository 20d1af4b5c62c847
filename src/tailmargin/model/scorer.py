"""The part of a model that turns features into one score for each class."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.geometry.scaling import Scaling
from tailmargin.linalg import blocks, unit_rows
from tailmargin.margin.kernels import Kernel, linear_scores
from tailmargin.model.forest import Forest


@dataclass(frozen=True, eq=False)
class Scorer:
    """A kernel machine or a linear head, with any trees. For features `X` (n, d):

        Z      = scaling(X), and then of unit length if `unit_length`
        scores = kernel(Z) @ weights + bias - offsets + forest(Z)

    Without a `kernel`, `Z` stands in place of `kernel(Z)`. `weights` (m, c) has a row for each of the kernel's points,
    or else for each feature. `bias` and `offsets` have shape (c,).

    The probabilities are `softmax(scores / temperature)`. A model with no `temperature` has none. That of a model
    which is not `calibrated` was not fitted to held-out scores.
    """

    scaling: Scaling
    kernel: Kernel | None
    weights: Array
    bias: Array
    offsets: Array
    forest: Forest | None = None
    unit_length: bool = False
    temperature: float | None = None
    calibrated: bool = True

    @classmethod
    def of_head(cls, weights: Array, bias: Array, cosine: float | None, unit_length: bool) -> "Scorer":
        """Return the scorer of a network's head, whose `weights` (c, d) are as torch holds them.

        A `cosine` head's scores are that many times the cosines. The probabilities are the network's own softmax.
        """
        weights = np.asarray(weights, dtype=float)
        if cosine:
            weights = cosine * unit_rows(weights)
        return cls(
            Scaling.none(weights.shape[1]),
            None,
            weights.T,
            np.asarray(bias, dtype=float),
            np.zeros(len(bias)),
            unit_length=unit_length,
            temperature=1.0,
            calibrated=False,
        )

    @property
    def feature_count(self) -> int:
        return len(self.scaling.centre)

    def scaled(self, X: Any) -> Any:
        """Return `Z` (n, d) for the dense or sparse features `X` (n, d)."""
        Z = self.scaling.apply(X)
        return unit_rows(Z) if self.unit_length else Z

    @property
    def for_reference(self) -> "Scorer":
        """The scorer whose `scaled` gives the points of the held-out examples. Its scores mean nothing."""
        return replace(self, scaling=self.scaling.for_reference)

    def for_novelty(self, X: Any) -> Any:
        """Return what `scaled` does, but with far values as far as they are."""
        return replace(self, scaling=self.scaling.for_novelty).scaled(X)

    def __call__(self, X: Any) -> Array:
        """Return the scores (n, c), after the offsets, of the dense or sparse features `X` (n, d)."""
        intercept = self.bias - self.offsets
        scores = np.empty((X.shape[0], len(intercept)))
        for rows in blocks(len(scores), max(2000, 2**23 // X.shape[1])):
            Z = self.scaled(X[rows])
            if self.kernel is None:
                scores[rows] = linear_scores(Z, self.weights)
            else:
                scores[rows] = self.kernel.scores(Z, self.weights)
            scores[rows] += intercept if self.forest is None else intercept + self.forest(Z)
        return scores

    def reordered(self, order: Array) -> "Scorer":
        """Return the same scorer with the classes renumbered, so that class `k` is the present class `order[k]`."""
        forest = None if self.forest is None else replace(self.forest, leaves=self.forest.leaves[:, order])
        return replace(
            self, weights=self.weights[:, order], bias=self.bias[order], offsets=self.offsets[order], forest=forest
        )

    def without_features(self, dropped: Array) -> "Scorer":
        """Return the scorer of the other features, which scores as this one does where the `dropped` (d,) are 0."""
        kept = np.flatnonzero(~dropped)
        zeros = self.scaling.apply(np.zeros((1, len(dropped))))[0]
        scorer = replace(
            self,
            scaling=self.scaling.take(kept),
            forest=None if self.forest is None else self.forest.without_features(dropped, zeros),
        )
        if self.kernel is None:
            return replace(scorer, weights=self.weights[kept], bias=self.bias + zeros[dropped] @ self.weights[dropped])
        points = self.kernel.points
        (factors,) = Kernel(points[:, dropped], self.kernel.width).test_blocks(zeros[None, dropped])
        return replace(scorer, kernel=Kernel(points[:, kept], self.kernel.width), weights=factors.T * self.weights)

    def is_sound(self, classes: int) -> bool:
        """Return whether the arrays are finite and agree in shape, as they do unless a file was damaged."""
        features = self.feature_count
        basis = features
        numbers = [self.scaling.centre, self.weights, self.bias, self.offsets]
        if self.kernel is not None:
            basis, columns = self.kernel.points.shape
            if columns != features or not (self.kernel.width or 0) > 0 or not np.isfinite(self.kernel.points.sum()):
                return False
        shapes = [(features,), (basis, classes), (classes,), (classes,)]
        return (
            [each.shape for each in numbers] == shapes
            and all(np.isfinite(each).all() for each in numbers)
            and self.scaling.scales.shape == (features,)
            and bool((np.abs(self.scaling.scales) > 0).all())
            and (self.temperature is None or 0 < self.temperature < np.inf)
            and (self.forest is None or self.forest.is_sound(features, classes))
        )
