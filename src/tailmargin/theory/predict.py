"""Predicted errors of any adjustment on a Gaussian mixture."""

import math

import numpy as np

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import bias_penalty, number
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.theory.gaussian.confusion import confusion
from tailmargin.theory.gaussian.scores import Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.reduced import solve_reduced


def checked_mixture(mixture: object) -> Mixture:
    if not isinstance(mixture, Mixture):
        raise InputError(f"mixture must be a tailmargin.Mixture, got {type(mixture).__name__}.")
    return mixture


def expected_scores(mixture: Mixture, adjustment: Adjustment | None, rho: float, ridge: float = 0.0) -> Scores:
    """Return the test scores of the expected-kernel predictor, after offsets (`eq:expected-score-statistics`).

    A test point of class `y` has kernel values to the sample means with mean `gram[y]` and covariance
    `(gram + diag(1/N))/dim`.
    """
    counts = checked_mixture(mixture).counts
    adjustment = for_classes(adjustment, len(counts))
    training_gram = mixture.gram + np.diag((1 + number("ridge", ridge, least=0)) / counts)
    coef, bias = solve_reduced(training_gram, adjustment, bias_penalty(rho))
    if mixture.orthogonal:
        mean = mixture.squared_norms[:, None] * coef
        root = np.sqrt(mixture.xi)[:, None] * coef
    else:
        mean = mixture.gram @ coef
        root = np.linalg.cholesky(mixture.gram + np.diag(1 / counts)).T @ coef
    return Scores(mean + (bias - adjustment.offsets), root / math.sqrt(mixture.dim))


def predict_errors(
    mixture: Mixture, adjustment: Adjustment | None = None, rho: float = math.inf, ridge: float = 0.0
) -> Errors:
    """Return the test errors of training with `adjustment` and bias penalty `rho`, which is infinite for no bias."""
    return Errors(confusion(expected_scores(mixture, adjustment, rho, ridge)), mixture.counts)
