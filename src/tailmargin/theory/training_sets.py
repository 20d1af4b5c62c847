"""Simulated training sets, whose mean errors are the prediction where no theory applies."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.linalg import gram, matmul
from tailmargin.margin.kernels import Kernel
from tailmargin.margin.solver import solve_margin
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample
from tailmargin.theory.spectrum import is_flat

_FIRST_SEED = 2**40  # so that none is a run's own training set
_MOST_SETS = 24
_OPERATIONS = 2e10  # to draw and factorise all of them, beyond which there are fewer
_TEST_POINTS = 250  # of each class and each set, under an RBF kernel

ErrorsAt = Callable[[Array], Errors]  # the errors at any offsets (c,)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """A `sample` of this `seed`, under the RBF kernel of this `width`, or with None the linear one."""

    sample: Sample
    seed: int
    width: float | None

    def kernel_matrix(self) -> Array:
        features = self.sample.features
        return gram(features) if self.width is None else Kernel(features, self.width).train()

    def errors_of(self, coef: Array, bias: Array) -> ErrorsAt:
        """Return the test errors of the predictor with `coef` (N, c) and `bias` (c,)."""
        sample = self.sample
        if self.width is None:
            weights = matmul(sample.features.T, coef)
            return lambda offsets: sample.errors(weights, bias - offsets, rough=True)
        kernel, labels = self._test_kernel
        scores = matmul(kernel, coef) + bias
        return lambda offsets: Errors.from_predictions(labels, (scores - offsets).argmax(axis=1), sample.mixture.counts)

    @cached_property
    def _test_kernel(self) -> tuple[Array, Array]:
        points, labels = self.sample.test_points(_TEST_POINTS, self.seed)
        kernel = Kernel(np.pad(self.sample.features, ((0, 0), (0, 1))), self.width)
        return np.concatenate(list(kernel.test_blocks(points))), labels


def training_sets(mixture: Mixture, width: float | None, most: int = _MOST_SETS) -> Iterator[TrainingSet]:
    """Yield at least two sets, and the `most` if they are small."""
    n = float(mixture.counts.sum())
    operations = n**2 * (n if is_flat(mixture.spectrum) else n + mixture.dim)
    for seed in range(_FIRST_SEED, _FIRST_SEED + max(2, min(most, int(_OPERATIONS / operations)))):
        yield TrainingSet(Sample.draw(mixture, seed), seed, width)


def mean_errors(of_sets: Sequence[ErrorsAt], offsets: Array) -> Errors:
    errors = [each(offsets) for each in of_sets]
    return Errors(np.mean([each.confusion for each in errors], axis=0), errors[0].counts)


def simulated_errors(
    mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float, width: float | None
) -> tuple[ErrorsAt, int]:
    """Return the mean errors of the sets' margin solutions, and their number. Raise if most sets have none."""
    solved: list[ErrorsAt] = []
    overlapping = 0
    for each in training_sets(mixture, width):
        try:
            fit = solve_margin(each.kernel_matrix(), each.sample.labels, adjustment, rho, ridge)
            solved.append(each.errors_of(fit.coef, fit.bias))
        except NotSeparableError:
            overlapping += 1
    if overlapping > len(solved):
        raise NotSeparableError("The classes cannot be separated in most simulated training sets. Set a ridge above 0.")
    return partial(mean_errors, solved), len(solved)
