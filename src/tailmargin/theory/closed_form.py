"""The paper's finite-dimension results, one function each. They assume orthogonal means.

`alpha[y, i]` is the weight in `w_y` of the sum of class `i`'s points (`eq:w_approx`).
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from tailmargin.checks import Array, bias_penalty, vector
from tailmargin.exceptions import InputError
from tailmargin.theory.mixture import Mixture


def per_class(name: str, values: ArrayLike, classes: int) -> Array:
    """Return `values` as a vector, after checking that it has one positive entry for each class."""
    result = vector(name, values, above=0)
    if len(result) != classes:
        raise InputError(f"{name} has {len(result)} entries for {classes} classes. Give one for each class.")
    return result


def ma_coefficients(mixture: Mixture, margins: ArrayLike, rho: float = math.inf) -> tuple[Array, Array]:
    """Return `alpha` (c, c) and the bias (c,) of margin adjustment (`theroem:ma`), valid where `ma_is_tight`.

    The paper's sum for the bias starts at `j = y`; it must run over all classes.
    """
    xi = mixture.xi
    c = len(mixture.counts)
    delta = per_class("margins", margins, c)
    bias = (delta / xi - (delta / xi).mean()) / ((1 / xi).sum() + bias_penalty(rho))
    alpha = (delta * (np.eye(c) - 1 / c) - bias[:, None]) / (mixture.counts * xi)
    return alpha, bias


def ma_is_tight(mixture: Mixture, margins: ArrayLike, rho: float = math.inf) -> bool:
    """Return whether every constraint is tight, as `theroem:ma` assumes: `delta[y] + c·b[k] >= 0` for `k != y`."""
    _, bias = ma_coefficients(mixture, margins, rho)
    multipliers = np.asarray(margins)[:, None] + len(bias) * bias
    off_diagonal = ~np.eye(len(bias), dtype=bool)
    return bool((multipliers[off_diagonal] >= 0).all())


def cdt_coefficients(mixture: Mixture, temperatures: ArrayLike) -> Array:
    """Return `alpha` (c, c) of class-dependent temperature without a bias (`theorem:cdtTheorem`)."""
    delta = per_class("temperatures", temperatures, len(mixture.counts))
    return delta / (mixture.counts * mixture.xi) * (np.eye(len(delta)) - np.outer(delta, delta) / (delta @ delta))


def score_statistics(mixture: Mixture, alpha: Array, bias: Array) -> tuple[Array, Array]:
    """Return `nu` (c, c) and `Sigma` (c, c, c) of `eq:expected-score-statistics`.

    `nu[y]` and `Sigma[y]` are the mean and covariance of the differences `(z_y - z_k)/sigma` in class `y`.
    """
    differences = alpha[:, None, :] - alpha
    signal = (mixture.counts * mixture.squared_norms)[:, None] * np.einsum("yky->yk", differences)
    reduced_kernel = mixture.counts.astype(float) ** 2 * mixture.xi
    nu = (signal + bias[:, None] - bias) * math.sqrt(mixture.dim)
    covariance = np.einsum("yki,i,yli->ykl", differences, reduced_kernel, differences)
    return nu, covariance


def pairwise_errors(nu: Array, sigma: Array) -> Array:
    """Return the probability `[y, k]` that `k` outscores the true class `y` (`eq:gaussian-errrors`), 0 if `k = y`."""
    identity = np.eye(len(nu))
    deviations = np.sqrt(np.einsum("ykk->yk", sigma) + identity)  # The identity avoids 0/0 where `k = y`.
    return ndtr(-nu / deviations) * (1 - identity)


def worst_class_bounds(pairwise: Array) -> tuple[float, float]:
    """Return lower and upper bounds on the worst-class error (`eq:worst_class_error_bounds`)."""
    lower = float(pairwise.max())
    upper = min(1.0, float(pairwise.sum(axis=1).max()))
    return lower, upper


def delta_star(mixture: Mixture, rho: float = math.inf) -> Array:
    """Return the near-optimal margins (c,) of `eq:ma_opt_margins`.

    Without a bias they are infinite for a class with no signal, which is therefore given 1e-4 of the largest.
    """
    norms = mixture.squared_norms
    rho = bias_penalty(rho)
    if math.isinf(rho):
        substitute = 1e-4 * norms.max()
        if substitute == 0:  # No class has any signal.
            substitute = 1.0
        return mixture.xi / np.where(norms > 0, norms, substitute)
    return mixture.xi / (norms + 2 / ((1 / mixture.xi).sum() + rho))


def iota_star(mixture: Mixture, rho: float = math.inf) -> Array:
    """Return the near-optimal offsets (c,) for equal signals (`eq:equal_strength_signals_optimal_iota`).

    An infinite `rho` gives their limit.
    """
    xi = mixture.xi
    norms = mixture.squared_norms
    return (norms + (2 - norms / xi) / ((1 / xi).sum() + bias_penalty(rho))) / (2 * xi)
