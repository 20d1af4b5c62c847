"""Probabilities from scores."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax

from tailmargin.checks import Array
from tailmargin.theory.evidence import Evidence


def probabilities(scores: Array, temperature: float) -> Array:
    return softmax(scores / temperature, axis=1)


def temperature(evidence: Evidence, offsets: Array) -> float:
    """The one at which `softmax((scores - offsets)/temperature)` fits the held-out labels best, if classes are equally
    common. It changes no example's likeliest class.

    As in Platt's scaling, each of `n` labels is doubted by `1/(n + 2)`, so that a few examples that all came
    out right do not lead to certainty. The doubt goes to the best rival.
    """
    scores, own = (
        evidence.scores - (offsets / evidence.unit).astype(evidence.scores.dtype),
        (np.arange(len(evidence.labels)), evidence.labels),
    )
    rivals = scores.copy()
    rivals[own] = -np.inf
    rival, doubt = (own[0], rivals.argmax(axis=1)), 1 / (len(scores) + 2)

    def loss(log_temperature: float) -> float:
        logs = log_softmax(scores / float(np.exp(log_temperature)), axis=1)
        return -float((((1 - doubt) * logs[own] + doubt * logs[rival]) * evidence.shares).sum())

    return evidence.unit * float(
        np.exp(minimize_scalar(loss, bounds=(-5, 6), method="bounded", options={"xatol": 0.02}).x)
    )
