"""Pairwise errors `[y, k]` as the dimension goes to infinity, with zeros on the diagonal.

The largest entry is the paper's lower bound on the worst-class error. `mixture.dim` is ignored, and the means are
taken as orthogonal.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array, bias_penalty
from tailmargin.theory.closed_form import per_class
from tailmargin.theory.gaussian.scores import Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.reduced import solve_reduced


def _tail(gaps: Array) -> Array:
    return ndtr(-gaps) * (1 - np.eye(len(gaps)))


def mm_limit(mixture: Mixture, rho: float = math.inf) -> Array:
    """Maximum margin (`eq:mm_wce_lower_bound`). With a bias, the larger of two classes always wins."""
    n, s = mixture.counts, mixture.signals
    # Between classes of equal size, what is left of the bias is of the order of the noise.
    drift = -s * n**2.0 / (n.sum() + bias_penalty(rho))
    errors = _tail(((s * n + drift)[:, None] - drift) / np.sqrt(n[:, None] + n))
    return errors if math.isinf(rho) else np.where(n[:, None] == n, errors, n[:, None] < n)


def ma_limit(mixture: Mixture, rho: float = math.inf) -> Array:
    """Margin adjustment at `delta*` (`eq:ma_wce_lower_bound`)."""
    n, s = mixture.counts, mixture.signals
    if math.isinf(bias_penalty(rho)):
        with np.errstate(divide="ignore"):
            noise = 1 / (s**2 * n)
        return _tail((noise[:, None] + noise) ** -0.5)
    return _tail((s[:, None] + s) / (2 * np.sqrt(1 / n[:, None] + 1 / n)))


def la_limit(mixture: Mixture, rho: float = math.inf) -> Array:
    """Logit adjustment at `iota*`. The larger of `[y, k]` and `[k, y]` is the term of `eq:la_wcelb`."""
    n_k, s_k = mixture.counts.astype(float), mixture.signals
    n_y, s_y = n_k[:, None], s_k[:, None]
    # Every term is divided by N + rho, so that an infinite rho needs no case of its own.
    share = 1 / (n_k.sum() + bias_penalty(rho))
    t_k, t_y, rest = 1 + (n_k - n_y) * share, 1 + (n_y - n_k) * share, np.maximum(n_k.sum() - n_y - n_k, 0)
    mean = s_y * n_y * t_k + s_k * n_k * t_y + (s_y - s_k) * n_y * n_k * share
    return _tail(mean / (2 * np.sqrt(((n_k - n_y) * share) ** 2 * rest + n_y * t_k**2 + n_k * t_y**2)))


def cdt_limit(mixture: Mixture, temperatures: ArrayLike, rho: float = math.inf) -> Array:
    """Class-dependent temperature (`corollary:cdt_err`, which has no bias)."""
    return fixed_limit(
        mixture, Adjustment(temperatures=per_class("temperatures", temperatures, len(mixture.counts))), rho
    )


def fixed_limit(mixture: Mixture, adjustment: Adjustment, rho: float = math.inf) -> Array:
    """Any adjustment that does not change with the dimension.

    `xi` tends to `1/N`. Signal and noise both shrink as `dim^-1/2`, so any difference in bias decides a pair outright.
    """
    n = mixture.counts
    coef, bias = solve_reduced(np.diag(1 / n), adjustment, bias_penalty(rho))
    # Where biases tie, their rate of change with dim^-1/2 is of the order of the noise.
    step = 1e-7 / max(float((mixture.signals * n).max()), 1.0)
    drift = (solve_reduced(np.diag(1 / n + step * mixture.signals), adjustment, rho)[1] - bias) / step
    errors = Scores(mixture.signals[:, None] * coef + drift, coef / np.sqrt(n)[:, None]).pairwise_errors()
    bias = bias - adjustment.offsets
    lead = bias[:, None] - bias
    return np.where(np.abs(lead) <= 1e-12 * np.abs(coef / n[:, None]).max(), errors, lead < 0)
