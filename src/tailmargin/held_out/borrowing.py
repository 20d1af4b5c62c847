"""What a small class borrows from the others, by empirical Bayes.

Five leads say little about a class. So their standard deviation shrinks towards the other classes', and their mean
towards a trend in class size. Throughout, `sizes` (c,) are the numbers of independent examples.
"""

import numpy as np

from tailmargin.checks import Array

PRIOR_EXAMPLES = 6  # what a class borrows from the others counts as this many examples of its own
SCARCITY_POWER = 0.35  # the probit of a class's error is close to linear in its size to minus this power
VARIANCE_INFLATION = 2  # held-out examples train each other, so their mean varies more than an independent one
# The priors of the regression of the classes' mean leads on their scarcity. Its slope is Gaussian with a variance of 1.
# The variance of the true means about the line counts as if it had been seen in a few more classes.
_PRIOR_SLOPE = -1.5
_PRIOR_VARIANCE = 0.25
_PRIOR_CLASSES = 3
_ROUNDS = 6  # of expectation and maximisation for that variance


def scarcity(sizes: Array) -> Array:
    """Return the transform (c,) of the class sizes in which the probit of the error is close to linear."""
    return np.asarray(sizes, dtype=float) ** -SCARCITY_POWER


def gain_from_one_more(sizes: Array) -> float:
    """Return by how many standard deviations the leads usually gain from the last example of every class."""
    return _PRIOR_SLOPE * float(np.mean(scarcity(sizes) - scarcity(np.maximum(sizes - 1, 1))))


def reliability(sizes: Array) -> Array:
    """Return each class's say (c,) in what the classes have in common: none with one example, and near 1 with many."""
    return np.maximum((sizes - 1) / (sizes - 1 + PRIOR_EXAMPLES), 1e-9)


def bessel_factors(sizes: Array) -> Array:
    """Return what to multiply each class's residuals by (c,), so that their mean square is an unbiased variance."""
    return np.sqrt(sizes / np.maximum(sizes - 1, 1))


def shrunk_deviations(variances: Array, sizes: Array, score_deviations: Array) -> Array:
    """Return the standard deviation (c,) of each class's leads, with their `variances` (c,) shrunk towards a prior.

    A class's prior variance is proportional to `score_deviations` (c,), the standard deviation of the score for that
    class. All examples have such a score, so it is known well even for a class of one.
    """
    own_share = reliability(sizes)
    prior = np.average(variances / score_deviations, weights=own_share) * score_deviations
    return np.maximum(np.sqrt(own_share * variances + (1 - own_share) * prior), 1e-2 * score_deviations)


def shrinkage_of_means(means: Array, sizes: Array) -> tuple[Array, Array]:
    """Return how much to subtract (c,) from each class's standardised mean lead, and the variance (c,) that remains.

    This is a random-effects regression of the `means` (c,) on scarcity. The part of a class's distance from the line
    that its sampling variance explains is put down to chance. Classes that truly differ a lot borrow little.
    """
    sampling_variance = VARIANCE_INFLATION / sizes
    between_classes = _PRIOR_VARIANCE
    for _ in range(_ROUNDS):
        precision = 1 / (sampling_variance + between_classes)
        distances = _distances_from_trend(means, scarcity(sizes), precision)
        credibility = between_classes * precision
        posterior_variance = credibility * sampling_variance
        sum_of_squares = ((credibility * distances) ** 2 + posterior_variance).sum()
        between_classes = (sum_of_squares + _PRIOR_CLASSES * _PRIOR_VARIANCE) / (len(means) + _PRIOR_CLASSES)
    return (1 - credibility) * distances, posterior_variance


def _distances_from_trend(values: Array, x: Array, precision: Array) -> Array:
    """Return the residuals (c,) of a weighted regression of the `values` (c,) on `x` (c,), with the prior slope."""
    shares = precision / precision.sum()
    values = values - shares @ values
    x = x - shares @ x
    # The balancing offsets make two classes' leads equal, so the prior has no slope with two.
    prior_slope = _PRIOR_SLOPE * (1 - 2 / len(x))
    slope = ((precision * x) @ values + prior_slope) / (precision @ x**2 + 1)
    return values - slope * x
