"""Rules that turn class sizes, or a whole mixture, into an adjustment. Strength 0 is plain cross-entropy."""

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.closed_form import delta_star, iota_star
from tailmargin.theory.mixture import Mixture

METHODS = ("ce", "ma", "cdt", "la", "ma_la")
WITH_MARGINS = ("ma", "ma_la")
WITH_OFFSETS = ("la", "ma_la")


def _power(base: Array, gamma: float) -> Array:
    """Return `base**gamma`. Raise if an entry would lie more than 60 orders of magnitude from 1."""
    if abs(gamma) * np.abs(np.log10(base)).max() > 60:
        raise InputError(f"gamma={gamma:g} is too far from 0 to compute with. Useful values lie between 0 and 2.")
    return base**gamma


def standard_rule(counts: Array, method: str, gamma: float = 1.0, tau: float = 1.0) -> Adjustment:
    """Return the field's usual settings: margins or temperatures `N^-gamma`, offsets `tau·log N`."""
    scales = _power(1 / counts, gamma)
    ones = np.ones(len(counts))
    return Adjustment(
        margins=scales if method in WITH_MARGINS else ones,
        temperatures=scales if method == "cdt" else ones,
        offsets=tau * np.log(counts) if method in WITH_OFFSETS else None,
    )


def counts_rule(counts: Array, method: str, gamma: float = 1.0, tau: float = 1.0) -> Adjustment:
    """Return the theory's adjustment in infinite dimension with equal signals, which the paper uses on real data.

    Margins are `N^-gamma`. Offsets are `tau·m·N/ΣN`, the bias that margins `m` leave.
    """
    standard = standard_rule(counts, method, gamma, tau)
    if method not in WITH_OFFSETS:
        return standard
    return Adjustment(standard.margins, offsets=tau * standard.margins * counts / counts.sum())


def mixture_rule(mixture: Mixture, method: str, rho: float, gamma: float = 1.0, tau: float = 1.0) -> Adjustment:
    """Return the paper's adjustment for a known mixture: margins `delta*^gamma` and offsets `tau·iota*`.

    The paper has no rule for CDT, which gets the standard one.
    """
    if method == "la":
        return Adjustment(offsets=tau * iota_star(mixture, rho))
    if method not in WITH_MARGINS:
        return standard_rule(mixture.counts, method, gamma)
    margins = _power(delta_star(mixture, rho), gamma)
    if method == "ma":
        return Adjustment(margins)
    scores = expected_scores(mixture, Adjustment(margins), rho)
    return Adjustment(margins, offsets=tau * midpoint_offsets(scores.mean))


def midpoint_offsets(mean: Array) -> Array:
    """Return the offsets (c,) that put each pair's threshold midway between its two classes, in least squares.

    `mean[y, k]` is the mean of score `k` in class `y`. For cross-entropy and equal signals the result is `iota*`, up to
    a constant.
    """
    gaps = np.diag(mean)[:, None] - mean
    return (gaps - gaps.T).mean(axis=1) / 2
