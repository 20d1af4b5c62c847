"""Which labels are wrong, by a mixture model of the held-out scores.

An example's true class has the probabilities `p = softmax(slope·scores + log(counts) + biases)`. With the chance `rate`
its label is then replaced by a draw from `q`, which is proportional to `counts^power`. A `power` of 0 spreads the slips
evenly, so that they swamp the rare classes, and 1 spreads them as the classes are. So the label `y` has the likelihood

    (1 - rate)·p[y] + rate·q[y].

The parameters are those of the greatest posterior density. Classes that merely overlap give moderate probabilities and
a `rate` near 0. It takes labels that contradict confident scores to raise it.

A class may also have collected far more than its share of the slips. Those rows vouch for each other and move its
boundary, so that it seems merely to overlap. So where the classes lie well apart, the model is fitted again with a
factor in `q` and a looser bias for each class that has many errors.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from tailmargin.checks import Array
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.smoothing import minimise
from tailmargin.linalg import blocks
from tailmargin.spelling import Spelling

# The rate's prior is as if one label had been seen to be wrong, and this many to be right. The power's is flat, and the
# biases are standard normal.
_PRIOR_RIGHT = 20
# In the second fit, the prior deviations of such a class's bias and of the logarithm of its factor.
_LOOSE_BIAS = 6.0
_LOOSE_FACTOR = 3.0
_MANY_ERRORS = 0.1  # of a class
_FEWEST_COLLECTED = 3  # since any class may have an odd example or two
_MOST_COLLECTED = 2 / 3  # of a class. If hardly any of it seems right, it is the scores that miss it
# The slope is about the distance between the classes, in deviations of their leads. Below this, a class that lies
# partly inside another is common, and cannot be told from one that has collected its rows.
_WELL_APART = 2.5
_MOST_SCORES = 500_000  # the parameters are fitted to a sample of this size
_MANY = 0.01  # of the labels. Clean data rarely has this share flagged
_SURE = 0.8  # a suspicion that data which is merely hard does not reach
_HARM_RATIO = 10  # a wrong label harms the offsets about this many times as much as a right one helps them


@dataclass(frozen=True, eq=False)
class LabelNoise:
    """`suspicion` (N,) is the chance that each label is wrong, and `rivals` (N,) are the likeliest other classes.

    `weights` (N,) say how much of an independent example each is. The rows of a group err together, so they share one.
    """

    suspicion: Array
    rivals: Array
    weights: Array

    @classmethod
    def of(cls, held_out: HeldOutScores) -> "LabelNoise":
        """Return what the held-out scores say. The only example of a class has no classmates to judge it by."""
        labels = held_out.labels
        log_counts = np.log(held_out.counts)
        weights = (held_out.independent / held_out.counts * held_out.smoothed.class_weights)[labels]

        block_rows = _MOST_SCORES // len(log_counts)

        def mixture(rows: Array | slice, loose: Array) -> _Mixture:
            scores = (held_out.scores[rows] - held_out.balancing_offsets) / held_out.smoothed.unit
            return _Mixture(scores.T.copy(), labels[rows], weights[rows], log_counts, loose)

        def judged(loose: Array) -> tuple[LabelNoise, float]:
            parameters = mixture(np.random.default_rng(0).permutation(len(labels))[:block_rows], loose).fit()
            verdicts = (mixture(rows, loose).verdicts(parameters) for rows in blocks(len(labels), block_rows))
            suspicion, rivals = map(np.concatenate, zip(*verdicts))
            return cls(suspicion * (held_out.independent[labels] > 1), rivals, weights), _slope(parameters)

        def have_many(rows: Array) -> Array:
            least = np.maximum(_MANY_ERRORS * np.bincount(labels, weights), _FEWEST_COLLECTED)
            return np.bincount(labels, weights * rows) >= least

        noise, slope = judged(np.zeros(len(log_counts), dtype=bool))
        loose = have_many(held_out.leads(held_out.balancing_offsets) < 0)
        # With two classes, nothing else shows that they lie apart, and a rare one often hides partly in the other.
        if len(log_counts) > 2 and loose.any() and slope > _WELL_APART / 2:
            second, slope = judged(loose)
            have_collected = have_many(second.flagged) & (held_out.class_means(second.flagged) <= _MOST_COLLECTED)
            if slope > _WELL_APART:
                noise = replace(noise, suspicion=np.where(have_collected[labels], second.suspicion, noise.suspicion))
        if noise.flagged.mean() > 0.5:  # it is the scores that are wrong, as when the features say nothing
            return replace(noise, suspicion=np.zeros(len(labels)))
        return noise

    @property
    def flagged(self) -> Array:
        """A mask (N,) of the labels that are more likely wrong than right."""
        return self.suspicion > 0.5

    @property
    def is_common(self) -> bool:
        """Whether many labels look wrong, and half as many surely so. Two are never many."""
        many = max(_MANY * self.weights.sum(), 2)
        return bool(self.weights @ self.flagged > many and self.weights @ (self.suspicion > _SURE) > many / 2)

    @property
    def trust(self) -> Array:
        """How much each example (N,) should count towards the offsets, from near 0 to 1.

        Where wrong labels are rare, mild suspicion marks the hard examples, which the offsets must allow for.
        """
        suspicion = self.suspicion if self.is_common else self.suspicion * self.flagged
        return np.maximum((1 - suspicion) / (1 - suspicion + _HARM_RATIO * suspicion), 1e-3)

    def warn(self, spelling: Spelling) -> None:
        """Say in one line if many labels look wrong."""
        if self.is_common:
            warnings.warn(
                f"About {self.suspicion.mean():.0%} of the labels look wrong, and the estimate counts them as errors. "
                f"{spelling.name('audit')} lists them.",
                stacklevel=3,
            )


@dataclass(frozen=True, eq=False)
class _Mixture:
    """The model on examples with these `scores` (c, n), `labels` (n,) and `weights` (n,).

    The classes have the sizes `exp(log_counts)` (c,), and those of the mask `loose` (c,) may have collected slips.
    Its `parameters` (3 + 2c,) are the logarithm of the slope, the logits of the rate and of the power, and then the
    biases and the logarithms of the factors, in their prior deviations.
    """

    scores: Array
    labels: Array
    weights: Array
    log_counts: Array
    loose: Array

    def fit(self) -> Array:
        """Return the parameters of the greatest posterior density.

        That may have two peaks, so the search starts as if the loose classes had collected many slips.
        """
        return minimise(self.cost, np.r_[np.log(5), logit(1 / _PRIOR_RIGHT), 0.0, -1.5 * self.loose, self.loose])

    def verdicts(self, parameters: Array) -> tuple[Array, Array]:
        """Return the chance (n,) that each label is wrong, and each example's likeliest other class (n,)."""
        p, _, _, replaced = self._posterior(parameters)
        p[self._own] = 0
        # A replaced label is still right if the true class is the one that was drawn.
        return replaced * p.sum(axis=0), p.argmax(axis=0)

    def cost(self, parameters: Array) -> tuple[float, Array]:
        """Return the negative logarithm of the posterior density, and its gradient in the `parameters`."""
        rate, power = expit(parameters[1:3])
        normals = parameters[3:]
        p, q, likelihoods, replaced = self._posterior(parameters)
        log_prior = log_expit(parameters[1:3]).sum() + log_expit(-parameters[1:3]) @ [_PRIOR_RIGHT, 1]
        log_density = self.weights @ np.log(likelihoods) + log_prior - normals @ normals / 2

        kept = self.weights * (1 - replaced)
        by_logit = -p * kept
        by_logit[self._own] += kept
        slips = np.bincount(self.labels, self.weights * replaced, len(q))
        by_log_factor = slips - slips.sum() * q
        gradient = np.r_[
            _slope(parameters) * (by_logit * self.scores).sum(),
            self.weights @ (replaced - rate) + 1 - (1 + _PRIOR_RIGHT) * rate,
            power * (1 - power) * (by_log_factor @ self.log_counts) + 1 - 2 * power,
            self._deviations * np.r_[by_logit.sum(axis=1), by_log_factor] - normals,
        ]
        return -float(log_density), -gradient

    @cached_property
    def _deviations(self) -> Array:
        """The prior deviations (2c,) of the biases and of the factors' logarithms."""
        return np.r_[np.where(self.loose, _LOOSE_BIAS, 1.0), _LOOSE_FACTOR * self.loose]

    @property
    def _own(self) -> tuple[Array, Array]:
        """The index of each example's own class in an array (c, n)."""
        return self.labels, np.arange(len(self.labels))

    def _posterior(self, parameters: Array) -> tuple[Array, Array, Array, Array]:
        """Return `p` (c, n), `q` (c,), each label's likelihood (n,), and the chance (n,) that it was replaced."""
        rate, power = expit(parameters[1:3])
        biases, log_factors = (self._deviations * parameters[3:]).reshape(2, -1)
        p = softmax(_slope(parameters) * self.scores + (self.log_counts + biases)[:, None], axis=0)
        q = softmax(power * self.log_counts + log_factors)
        by_replacement = rate * q[self.labels]
        likelihoods = (1 - rate) * p[self._own] + by_replacement + 1e-300
        return p, q, likelihoods, by_replacement / likelihoods


def _slope(parameters: Array) -> float:
    return float(np.exp(np.minimum(parameters[0], 20)))
