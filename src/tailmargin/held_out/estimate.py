"""The one estimator of errors from held-out scores.

A class's error is the chance that an example's lead is negative. The mean and the standard deviation of its leads
borrow from the other classes as `borrowing.py` says, and their shape from that of all classes together. That shape
matters most where errors are rare, since a real class has more far outliers than a Gaussian.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tailmargin.checks import Array
from tailmargin.held_out.borrowing import (
    PRIOR_EXAMPLES,
    bessel_factors,
    reliability,
    shrinkage_of_means,
    shrunk_deviations,
)
from tailmargin.held_out.errors import EstimatedErrors, effective_trials, probit
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.smoothing import SHAPE_PRIOR

_SHAPE_POINTS = 2000  # the common shape is summarised by at most this many quantiles
_KERNEL_WIDTH = 0.3  # of the density estimate of the leads, in their standard deviations
# What a class borrows may not suit it, as when it is noisier than the others, and few classes cannot show how far
# classes differ. This many times its mean lead's sampling variance, over the root of their number, allows for that.
_DOUBT = 7


def estimate_errors(held_out: HeldOutScores, offsets: Array, selection_bias: float = 0.0) -> EstimatedErrors:
    """Return the errors to expect on new data, for a model that subtracts `offsets` (c,) from its scores.

    Every example counts as it is labelled, however little it is trusted.
    `selection_bias` is by how many standard errors the mean leads look too good, as far as they chose the offsets.
    """
    counts = held_out.counts
    labels = held_out.labels
    independent = held_out.independent
    trials = np.where(independent > 1, effective_trials(independent), 0)
    if held_out.uninformative:
        return EstimatedErrors(np.full((len(counts), len(counts)), 1 / len(counts)), counts, trials)

    if not np.ptp(held_out.scores, axis=0).any():  # a model that has learnt nothing gives every example one label
        confusion = np.eye(len(counts))[np.full(len(counts), (held_out.scores[0] - offsets).argmax())]
        return EstimatedErrors.of(1 - np.diag(confusion), confusion, counts, trials)

    leads = held_out.leads(offsets)
    means = held_out.class_means(leads)
    residuals = (leads - means[labels]) * bessel_factors(independent)[labels]

    # From here on, each class's leads are in units of their standard deviation.
    deviations = shrunk_deviations(held_out.class_means(residuals**2), independent, held_out.score_deviations)
    residuals /= deviations[labels]
    # Shrinkage is measured at the balancing offsets, so that a class which `offsets` favour on purpose keeps its gain.
    shrinkage, posterior_variance = shrinkage_of_means(held_out.balanced_mean_leads / deviations, independent)
    selection = selection_bias * reliability(independent) / np.sqrt(independent)
    centres = means / deviations - shrinkage + held_out.fold_bias - selection
    # The deviation is uncertain too, as in Student's law. Scores below full size err on the safe side by as much.
    centre_variances = posterior_variance + held_out.at_full_size * centres**2 / (
        2 * (independent - 1 + PRIOR_EXAMPLES)
    )

    own = held_out.class_means(_chance_of_error(centres[labels], centre_variances[labels], residuals))
    shape, shares = _common_shape(held_out, residuals)
    common = _chance_of_error(centres[:, None], centre_variances[:, None], shape) @ shares
    class_error = (independent * own + SHAPE_PRIOR * common) / (independent + SHAPE_PRIOR)

    confusion = held_out.smoothed.confusion(offsets)
    errors = EstimatedErrors.of(class_error, confusion, counts, trials)
    return replace(errors, doubt=_doubt_of_borrowing(class_error, independent))


def _doubt_of_borrowing(class_error: Array, sizes: Array) -> Array:
    """Return the variance (c,) that borrowing adds to each class's error, as a share of that of a single trial."""
    probit_variances = _DOUBT * (1 - reliability(sizes)) / (sizes * np.sqrt(len(sizes)))
    probits = probit(class_error)
    squared_slopes = np.exp(-(probits**2)) / (2 * np.pi)  # of the error in its probit
    return probit_variances * squared_slopes / (ndtr(probits) * ndtr(-probits))


def _chance_of_error(centres: Array, centre_variances: Array, residuals: Array) -> Array:
    """Return the chance that a lead is negative, if it lies about `residuals` from a centre that is itself uncertain.

    Each residual is blurred by a Gaussian kernel, and drawn in so that their variance stays at 1.
    """
    drawn_in = residuals * np.sqrt(1 - _KERNEL_WIDTH**2)
    return ndtr(-(centres + drawn_in) / np.sqrt(_KERNEL_WIDTH**2 + centre_variances))


def _common_shape(held_out: HeldOutScores, residuals: Array) -> tuple[Array, Array]:
    """Return the law of all classes' standardised `residuals` (N,), as points (m,) and their shares (m,)."""
    weights = (reliability(held_out.independent) / held_out.counts)[held_out.labels]
    shares = weights / weights.sum()
    points = residuals / (np.sqrt(shares @ residuals**2) or 1.0)
    if len(points) <= _SHAPE_POINTS:
        return points, shares
    levels = (np.arange(_SHAPE_POINTS) + 0.5) / _SHAPE_POINTS
    return np.quantile(points, levels, weights=shares, method="inverted_cdf"), np.full(len(levels), 1 / len(levels))
