"""Whether one model's held-out scores are better than another's on the same examples, beyond chance."""

import numpy as np
from scipy.special import expit

from tailmargin.checks import Array
from tailmargin.held_out.scores import HeldOutScores

_ERROR_BANDWIDTH = 0.3  # in spreads: an example whose lead is about this near to 0 counts as part of an error
_PRIOR_EXAMPLES = 3  # the variance that a class borrows from the others counts as this many examples of its own


def soft_errors(held_out: HeldOutScores, offsets: Array, spread: float) -> Array:
    """Return how much of an error (N,) each example is at these `offsets` (c,), from 0 to 1."""
    return expit(-held_out.leads(offsets) / (_ERROR_BANDWIDTH * spread))


def standardised_gain(old: HeldOutScores, old_offsets: Array, new: HeldOutScores, new_offsets: Array) -> float:
    """Return by how many standard errors the `new` scores have a lower balanced error than the `old` ones.

    A class of which nothing could be held out has no say.
    """
    gains = soft_errors(old, old_offsets, old.spread) - soft_errors(new, new_offsets, new.spread)
    has_say = old.independent > 1
    sizes = old.independent[has_say]
    means = old.class_means(gains)[has_say]
    mean_squares = old.class_means(gains**2)[has_say]
    variances = (sizes * (mean_squares - means**2) + _PRIOR_EXAMPLES * mean_squares.mean()) / (
        sizes - 1 + _PRIOR_EXAMPLES
    )
    return float(means.sum() / np.sqrt((variances / sizes).sum() + 1e-24))
