"""The confusion matrix of held-out scores, as a smooth function of the offsets.

Five examples give an error in steps of 0.2, and one hard example among them would decide their class's offset. So each
lead is drawn in towards its class's mean, which itself borrows from the other classes. The variance that this takes
away comes back as logistic noise. A large class thus keeps its own leads, and a small one becomes a smooth law.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri

from tailmargin.checks import Array
from tailmargin.held_out.borrowing import bessel_factors, reliability, shrinkage_of_means, shrunk_deviations
from tailmargin.sampling import class_means

SHAPE_PRIOR = 100  # a tail takes many examples to learn, so a class's own leads have half the say only at this size
_LOGISTIC_SCALE = np.sqrt(3) / np.pi  # that of the logistic law whose variance is 1
_RIVAL_SOFTNESS = 0.15  # rivals within about this many units of the best share its place, which keeps the matrix smooth
_MOST_RIVALS = 8  # an example keeps only its nearest
_OUTLIER = 4  # robust standard deviations from its class's median, beyond which a lead counts no further
_ROUNDS = 2  # the leads depend on the offsets and the offsets on the leads, so the two are fitted in turn


def minimise(cost: Callable[[Array], tuple[float, Array]], start: Array, unit: float = 1.0) -> Array:
    """Return the point at which L-BFGS stops, for a `cost` that returns its value and its gradient.

    `unit` is the length of a natural step.
    """

    def in_units(point: Array) -> tuple[float, Array]:
        value, gradient = cost(point * unit)
        return value, gradient * unit

    options = {"ftol": 1e-6, "maxiter": 100}
    return minimize(in_units, start / unit, jac=True, method="L-BFGS-B", options=options).x * unit


def nearest_rivals(scores: Array, labels: Array, offsets: Array) -> tuple[Array, Array]:
    """Return each example's k best other classes (k, n) at these `offsets` (c,), and its `scores` (k, n) for them."""
    shortfalls = offsets.astype(scores.dtype) - scores
    shortfalls[np.arange(len(labels)), labels] = np.inf
    count = min(_MOST_RIVALS, len(offsets) - 1)
    rivals = np.argpartition(shortfalls, count - 1, axis=1)[:, :count]
    return rivals.T.copy(), np.take_along_axis(scores, rivals, axis=1).T.astype(float, order="C")


def _outlying_part(leads: Array, labels: Array, score_deviations: Array) -> Array:
    """Return how far (n,) each lead lies beyond what is plausible for its class.

    Left in, one such lead could move a small class's mean anywhere.
    """
    counts = np.bincount(labels)
    middles = counts.cumsum() - counts + counts // 2

    def class_medians(values: Array) -> Array:
        return values[np.lexsort((values, labels))[middles]]

    residuals = leads - class_medians(leads)[labels]
    robust_deviations = class_medians(np.abs(residuals)) / ndtri(0.75)
    # A small class's median may be near 0 by chance, and so may that of scores which saturate.
    least = np.maximum(np.median(robust_deviations), np.sqrt(2) * score_deviations)
    limits = _OUTLIER * np.maximum(robust_deviations, least)[labels]
    return residuals - np.clip(residuals, -limits, limits)


class SmoothedScores:
    """Held-out `scores` (n, c) with their `labels` (n,), smoothed.

    `trust` (n,), `class_weights` (c,) and `score_deviations` (c,) are as in `HeldOutScores`. `sizes` (c,) say how many
    independent and trusted examples each class has.

    Attributes
    ----------
    balancing_offsets : (c,) those at which a test set with the classes in proportion to their weights would get the
        labels in the same proportions. They are known better than any rare class's error.
    weights : (n,) each example's weight, such that a class's examples sum to its class weight.
    unit : the standard deviation of a typical class's leads.
    standard_errors : (c,) that of each class's mean lead, in standard deviations of its leads.
    """

    def __init__(
        self, scores: Array, labels: Array, trust: Array, sizes: Array, class_weights: Array, score_deviations: Array
    ) -> None:
        self._scores = scores
        self._labels = labels
        self._shares = trust / np.bincount(labels, trust)[labels]
        self.class_weights = class_weights
        self.weights = self._shares * class_weights[labels]

        offsets = np.average(class_means(scores, labels), axis=0, weights=class_weights)
        for _ in range(_ROUNDS):
            self._rivals, self._rival_scores = nearest_rivals(scores, labels, offsets)
            self._smooth_leads(offsets, sizes, score_deviations)
            offsets = minimise(self._imbalance, offsets - offsets.mean(), self.unit)
        self.balancing_offsets = offsets

    def confusion(self, offsets: Array) -> Array:
        """Return the smoothed confusion matrix (c, c) at any `offsets` (c,). Each row sums to 1."""
        rivals, rival_scores = nearest_rivals(self._scores, self._labels, offsets)
        _, leads, rival_shares = self._contest(offsets, rivals, rival_scores)
        return self._tally(expit(-leads), rivals, rival_shares)

    def differentiable_confusion(self, offsets: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the confusion matrix (c, c) at offsets near the balancing ones, and its backward pass.

        The backward pass turns a cost's gradient in the matrix (c, c) into its gradient in the offsets (c,). Each
        example keeps the rivals that it has at the balancing offsets, which makes the matrix smooth.
        """
        _, leads, rival_shares = self._contest(offsets, self._rivals, self._rival_scores)
        errors = expit(-leads)

        def backward(gradient: Array) -> Array:
            by_rival = gradient[self._labels, self._rivals]
            by_any_rival = (by_rival * rival_shares).sum(axis=0)
            by_error = by_any_rival - np.diag(gradient)[self._labels]
            by_own_offset = self._shares * by_error * errors * (1 - errors) / self._bandwidths
            # A rival's offset also moves the error between the rivals.
            between_rivals = self._shares * errors * (by_rival - by_any_rival) / (_RIVAL_SOFTNESS * self.unit)
            return self._sum_by_class(by_own_offset, -rival_shares * (by_own_offset + between_rivals))

        return self._tally(errors, self._rivals, rival_shares), backward

    def _smooth_leads(self, offsets: Array, sizes: Array, score_deviations: Array) -> None:
        """Set each example's smoothed own score and its bandwidth, from the leads at these `offsets` (c,)."""
        labels = self._labels
        own_scores = self._scores[np.arange(len(labels)), labels]
        leads = own_scores - offsets[labels] - (self._rival_scores - offsets[self._rivals]).max(axis=0)
        excess = _outlying_part(leads, labels, score_deviations)
        own_scores = own_scores - excess
        leads = leads - excess
        means = np.bincount(labels, self._shares * leads)
        residuals = leads - means[labels]
        variances = np.bincount(labels, self._shares * residuals**2) * bessel_factors(sizes) ** 2
        deviations = shrunk_deviations(variances, sizes, score_deviations)
        shrinkage, posterior_variance = shrinkage_of_means(means / deviations, sizes)

        noise_share = SHAPE_PRIOR / (SHAPE_PRIOR + sizes)  # of the leads' variance
        pull = 1 - np.sqrt(1 - noise_share)
        self._own_scores = own_scores - (shrinkage * deviations)[labels] - pull[labels] * residuals
        self._bandwidths = (_LOGISTIC_SCALE * deviations * np.sqrt(noise_share + posterior_variance))[labels]
        self.unit = float(np.sqrt(np.average(deviations**2, weights=reliability(sizes))))
        self.standard_errors = np.sqrt(posterior_variance)

    def _contest(self, offsets: Array, rivals: Array, rival_scores: Array) -> tuple[Array, Array, Array]:
        """Return each example's best rival score (n,), its lead in bandwidths (n,), and the rivals' shares (k, n)."""
        softness = _RIVAL_SOFTNESS * self.unit
        scores = rival_scores - offsets[rivals]
        top = scores.max(axis=0)
        odds = np.exp(np.maximum((scores - top) / softness, -40))
        total = odds.sum(axis=0)
        best = top + softness * np.log(total)
        return best, (self._own_scores - offsets[self._labels] - best) / self._bandwidths, odds / total

    def _imbalance(self, offsets: Array) -> tuple[float, Array]:
        """Return a convex function of the `offsets` (c,) that the balancing ones minimise, and its gradient (c,).

        The gradient is each class's weight less that of the examples that it is given.
        """
        best_rival, leads, rival_shares = self._contest(offsets, self._rivals, self._rival_scores)
        top_scores = best_rival + self._bandwidths * np.logaddexp(0, leads)
        lost = self.weights * expit(-leads)
        value = float((self.weights * top_scores).sum() + self.class_weights @ offsets)
        return value / self.unit, self._sum_by_class(lost, -rival_shares * lost) / self.unit

    def _tally(self, errors: Array, rivals: Array, rival_shares: Array) -> Array:
        """Return the confusion matrix (c, c) of examples that go to their `rivals` (k, n) with the chances `errors`."""
        c = len(self.class_weights)
        cells = self._labels * c + rivals
        mistakes = np.bincount(cells.ravel(), (rival_shares * (self._shares * errors)).ravel(), c * c).reshape(c, c)
        return mistakes + np.diag(1 - mistakes.sum(axis=1))

    def _sum_by_class(self, for_own: Array, for_rivals: Array) -> Array:
        """Return each class's sum (c,) of values for the examples' own classes (n,) and for their rivals (k, n)."""
        c = len(self.class_weights)
        return np.bincount(self._labels, for_own, c) + np.bincount(self._rivals.ravel(), for_rivals.ravel(), c)
