"""The confusion matrix of Gaussian scores, by the cheapest method that is accurate for them."""

import numpy as np

from tailmargin.checks import Array
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.orthant import Orthants
from tailmargin.theory.gaussian.sampled import sampled_confusion
from tailmargin.theory.gaussian.scores import Scores

FEW_CLASSES = 12


def confusion(scores: Scores) -> Array:
    """Deterministic. Class errors are good to 1e-4 for up to `FEW_CLASSES` classes, and to 2e-3 beyond."""
    c = len(scores.mean)
    if c == 2:
        wrong = scores.pairwise_errors()
        return wrong + np.diag(1 - wrong.sum(axis=1))
    independent = IndependentScores.nearest(scores)
    if independent.matches(scores):
        matrix = independent.confusion()
    elif c <= FEW_CLASSES:
        truths, winners = np.divmod(np.arange(c * c), c)
        matrix = Orthants(scores, truths, winners).probabilities(np.where(truths == winners, 8e-5, 2e-4)).reshape(c, c)
    else:
        matrix = sampled_confusion(scores, independent, 2e-3)
    # The diagonal is the most accurate part, so the mistakes are scaled to complete each row.
    right = np.clip(np.diag(matrix), 0, 1)
    wrong = np.maximum(matrix, 1e-300) * (1 - np.eye(c))
    return wrong / wrong.sum(axis=1, keepdims=True) * (1 - right[:, None]) + np.diag(right)
