"""The expected kernel, under which a training set is its class means.

Every example of a class then has the same scores, at the margin solution and at every step of descent towards it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.theory.gaussian.confusion import confusion
from tailmargin.theory.gaussian.scores import Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.reduced import solve_reduced


@dataclass(frozen=True, eq=False)
class ClassMeans:
    """A training set as the paper's model sees it.

    Attributes
    ----------
    gram : (c, c) the inner products of the means of each class's training examples, with any ridge.
    lengths : (c,) the length of one example of each class, with any ridge.
    errors : gives the test errors of the weights `w_k = Σ_i coef[i, k]·mean_i`, from `coef` (c, c) and a bias (c,).
    """

    gram: Array
    lengths: Array
    errors: Callable[[Array, Array], Errors]


def linear_means(mixture: Mixture, ridge: float) -> ClassMeans:
    """Return the class means of a mixture under the linear kernel."""

    def errors(coef: Array, bias: Array) -> Errors:
        return Errors(confusion(linear_scores(mixture, coef, bias)), mixture.counts)

    gram = mixture.gram + np.diag((1 + ridge) / mixture.counts)
    return ClassMeans(gram, np.sqrt(mixture.squared_norms + 1 + ridge), errors)


def linear_scores(mixture: Mixture, coef: Array, bias: Array) -> Scores:
    """Return the test scores for `coef` (c, c) on the means and a `bias` (c,) (`eq:expected-score-statistics`).

    A test point of class `y` has kernel values to the sample means with mean `gram[y]` and covariance
    `(gram + diag(1/N))/dim`.
    """
    if mixture.orthogonal:
        mean = mixture.squared_norms[:, None] * coef
        root = np.sqrt(mixture.xi)[:, None] * coef
    else:
        mean = mixture.gram @ coef
        root = np.linalg.cholesky(mixture.gram + np.diag(1 / mixture.counts)).T @ coef
    return Scores(mean + bias, root / math.sqrt(mixture.dim))


def expected_scores(mixture: Mixture, adjustment: Adjustment, rho: float, ridge: float = 0.0) -> Scores:
    """Return the test scores of the expected-kernel predictor, after offsets. The noise is taken to be the paper's."""
    coef, bias = solve_reduced(linear_means(mixture, ridge).gram, adjustment, rho)
    return linear_scores(mixture, coef, bias - adjustment.offsets)


def rbf_means(mixture: Mixture, width: float, ridge: float) -> ClassMeans:
    """Return the class means of a mixture under the RBF kernel, which is expanded to first order about its mean.

    The kernel's logarithm is `(x·x' - ‖x‖²/2 - ‖x'‖²/2)/width²`, and each of the three terms adds noise to a test
    point's scores. The last is the same for all test points, so the errors are a mean over training sets.
    """
    counts = mixture.counts
    norms = mixture.squared_norms
    squared_distances = 2 + norms[:, None] + norms - 2 * mixture.gram
    kernel = np.exp(-squared_distances / (2 * width**2))

    of_inner_products = mixture.gram + np.diag(1 / counts)
    of_test_length = np.full(kernel.shape, 1 / 2)
    of_training_lengths = np.diag(1 / (2 * counts))
    covariance = (of_inner_products + of_test_length + of_training_lengths) / mixture.dim
    root = np.linalg.cholesky(covariance).T * kernel.mean() / width**2

    def errors(coef: Array, bias: Array) -> Errors:
        if not coef.any():  # every test point then has the same scores, and a tie goes to the first class
            return Errors(np.eye(len(counts))[np.full(len(counts), bias.argmax())], counts)
        return Errors(confusion(Scores(kernel @ coef + bias, root @ coef)), counts)

    gram = kernel + np.diag((1 + ridge - np.diag(kernel)) / counts)
    return ClassMeans(gram, np.full(len(counts), math.sqrt(1 + ridge)), errors)
