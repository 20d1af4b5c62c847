"""The one estimator of errors from held-out scores.

A class's error is the chance that an example's lead is negative. Five leads say little about that, so a class borrows
from the others by empirical Bayes: the standard deviation of its leads shrinks towards theirs, and its mean lead
towards a trend in class size. The constants were chosen on the development seeds of `scripts/validate`.
"""

import numpy as np
from scipy.special import ndtr

from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors, effective_trials
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.smoothing import BANDWIDTH_POWER

SCARCITY_POWER = 0.35  # the probit of a class's error is close to linear in its size to minus this power
# A class of n has its leads smoothed by a Gaussian of `1.6·n^-0.3` standard deviations, or of 1 if that is less.
_BANDWIDTH = 1.6
_VARIANCE_PRIOR = 6.0  # the other classes' variance counts as this many examples of a class's own
_HALF_RELIABLE = 10  # a class with this many degrees of freedom has half a large one's say in that variance
_BETWEEN_CLASSES = 0.4  # how far the classes' true mean leads lie from the trend, in standard deviations
_HARD_QUANTILE = 0.3  # this quantile of the classes' mean leads is that of a typical hard class
_EASIEST_CLASS = 2.0  # a mean lead counts for at most this many standard deviations above that
_VARIANCE_INFLATION = 2.1  # held-out examples train each other, so their mean varies more than an independent one
_PRIOR_SLOPE = -1.0  # the usual slope of the standardised mean lead against scarcity
_SLOPE_PRECISION = 1.0  # one over the prior variance of that slope


def scarcity(counts: Array) -> Array:
    """Return the transform (c,) of the class sizes in which the probit of the error is close to linear."""
    return np.asarray(counts, dtype=float) ** -SCARCITY_POWER


def estimate_errors(held_out: HeldOutScores, offsets: Array, selection_bias: float = 0.0) -> EstimatedErrors:
    """Return the errors to expect on new data, for a model that subtracts `offsets` (c,) from its scores.

    `selection_bias` is by how many standard deviations the leads look too good because they chose the offsets.
    """
    counts = held_out.counts
    labels = held_out.labels
    trials = np.where(held_out.independent > 1, effective_trials(held_out.independent), 0)
    if held_out.uninformative:
        return EstimatedErrors(np.full((len(counts), len(counts)), 1 / len(counts)), counts, trials)

    leads = held_out.leads(offsets)
    means = held_out.class_means(leads)
    residuals = leads - means[labels]
    variances = held_out.class_means(residuals**2)

    # From here on, each class's leads are in units of their standard deviation.
    deviations = _shrunk_deviations(held_out, variances)
    # Shrinkage is measured at the balancing offsets, so that a class which `offsets` favour on purpose keeps its gain.
    shrinkage, posterior_variance = _shrinkage_of_means(held_out, held_out.balanced_mean_leads / deviations)
    centres = means / deviations - shrinkage + held_out.fold_bias - selection_bias

    # A kernel density estimate with a variance of 1: a large class keeps its shape, and a small one becomes Gaussian.
    bandwidths = np.minimum(_BANDWIDTH * counts**BANDWIDTH_POWER, 1)
    rescaling = np.sqrt((1 - bandwidths**2) / np.maximum(variances, 1e-12 * deviations**2))
    kernel_centres = centres[labels] + residuals * rescaling[labels]
    kernel_widths = np.sqrt(bandwidths**2 + posterior_variance)[labels]
    class_error = held_out.class_means(ndtr(-kernel_centres / kernel_widths))

    confusion = held_out.smoothed.confusion(offsets / held_out.spread)
    return EstimatedErrors.of(class_error, confusion, counts, trials)


def _shrunk_deviations(held_out: HeldOutScores, variances: Array) -> Array:
    """Return the standard deviation (c,) of each class's leads, with their `variances` (c,) shrunk towards a prior.

    A class's prior variance is proportional to the standard deviation of the score for that class. All examples have
    such a score, so it is known well even for a class of one.
    """
    n = held_out.counts
    score_deviations = held_out.smoothed.score_deviations
    unbiased = variances * n / np.maximum(n - 1, 1)
    reliability = (n - 1) / (n - 1 + _HALF_RELIABLE)  # 0 for a class of one, and near 1 for any large class
    prior = np.average(unbiased / score_deviations, weights=reliability) * score_deviations
    pooled = (variances * n + _VARIANCE_PRIOR * prior) / (n - 1 + _VARIANCE_PRIOR)
    return np.maximum(np.sqrt(pooled), 1e-3 * held_out.spread)


def _shrinkage_of_means(held_out: HeldOutScores, means: Array) -> tuple[Array, Array]:
    """Return how much to subtract (c,) from each class's standardised mean lead, and the variance (c,) that remains.

    This is a random-effects regression of the `means` (c,) on scarcity. The part of a class's distance from the line
    that its sampling variance explains is put down to chance.
    """
    sampling_variance = _VARIANCE_INFLATION / held_out.independent
    precision = 1 / (sampling_variance + _BETWEEN_CLASSES**2)
    # A class that is far easier than the rest, such as one that a single column gives away, says nothing of them.
    means = np.minimum(means, np.quantile(means, _HARD_QUANTILE) + _EASIEST_CLASS)
    means = means - np.average(means, weights=precision)
    x = scarcity(held_out.counts)
    x = x - np.average(x, weights=precision)
    # The balancing offsets make two classes' errors equal, so the prior has no slope with two, and all of it from ten.
    prior_slope = _PRIOR_SLOPE * min(1.0, 1.25 - 2.5 / len(x))
    slope_precision = (precision * x**2).sum() + _SLOPE_PRECISION
    slope = ((precision * x * means).sum() + _SLOPE_PRECISION * prior_slope) / slope_precision
    shrinkage = (means - slope * x) * sampling_variance * precision
    return shrinkage, sampling_variance * (1 - sampling_variance * precision)
