"""The confusion matrix of Gaussian scores, by the cheapest method that is accurate for them."""

import numpy as np

from tailmargin.checks import Array
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.orthant import Orthants
from tailmargin.theory.gaussian.sampled import sampled_confusion
from tailmargin.theory.gaussian.scores import Scores

FEW_CLASSES = 12  # Up to so many, correlated scores are integrated by Genz's method. Beyond, they are sampled.
_DIAGONAL_TOLERANCE = 8e-5
_OFF_DIAGONAL_TOLERANCE = 2e-4
_SAMPLING_TOLERANCE = 2e-3


def confusion(scores: Scores, rough: bool = False) -> Array:
    """Return the matrix (c, c) whose entry `[y, k]` is the probability that `k` has the top score in class `y`.

    The result is deterministic. Class errors are good to 1e-4 for up to `FEW_CLASSES` classes, and to 2e-3 beyond.
    `rough` ones are good to 1e-3 and 5e-3.
    """
    c = len(scores.mean)
    if c == 2:
        mistakes = scores.pairwise_errors()
        return mistakes + np.diag(1 - mistakes.sum(axis=1))
    independent = IndependentScores.nearest(scores)
    if independent.matches(scores):
        matrix = independent.confusion()
    elif c <= FEW_CLASSES:
        truths, winners = np.divmod(np.arange(c * c), c)
        tolerances = np.where(truths == winners, _DIAGONAL_TOLERANCE, _OFF_DIAGONAL_TOLERANCE)
        matrix = Orthants(scores, truths, winners).probabilities(tolerances * (10 if rough else 1)).reshape(c, c)
    else:
        matrix = sampled_confusion(scores, independent, _SAMPLING_TOLERANCE * (2.5 if rough else 1))
    # The diagonal is the most accurate part, so the mistakes are scaled to complete each row.
    recalls = np.clip(np.diag(matrix), 0, 1)
    mistakes = np.maximum(matrix, 1e-300) * (1 - np.eye(c))
    return mistakes / mistakes.sum(axis=1, keepdims=True) * (1 - recalls[:, None]) + np.diag(recalls)
