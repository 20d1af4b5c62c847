"""Scores of training examples, each from a model that did not see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.smoothing import SmoothedScores
from tailmargin.linalg import blocks
from tailmargin.sampling import capped_sample, class_means

STRAY_WEIGHT = 0.02  # of a stray class beside a real one, which bounds the errors that it can cause the others
_MOST_ROWS = 30_000  # what is fitted to the scores is fitted to a sample of this size
_FEWEST_SAMPLED = 16  # of a class


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """The held-out `scores` (N, c), before offsets, of distinct examples with these `labels` (N,).

    Attributes
    ----------
    rows : (N,) each example's position in the training set, which has more rows if some were copies.
    independent : (c,) how many independent examples each class has. Rows that come in groups count once for each
        group, and 1 means that nothing of the class could be held out.
    fold_bias : by how many of their standard deviations the final model's leads should exceed these, because it is
        trained on more data.
    trust : (N,) how much each example counts towards the offsets and the probabilities, from 0 to 1. It is low where
        the label looks wrong. None trusts them all.
    class_weights : (c,) how much each class counts towards the same. None weighs them equally.
    even_offsets : (c,) offsets that were chosen on these scores to serve all classes alike, if any were.
    examples : their features, groups and copies, which a model keeps to compare new rows with.
    at_full_size : whether the scores have got back what each class lost by its example's absence.
    """

    scores: Array
    labels: Array
    rows: Array
    independent: Array
    fold_bias: float = 0.0
    trust: Array | None = None
    class_weights: Array | None = None
    even_offsets: Array | None = None
    examples: HeldOutExamples | None = None
    at_full_size: bool = False

    @classmethod
    def of(cls, scores: Array, labels: Array) -> "HeldOutScores":
        """Return the held-out scores of a whole training set of independent examples."""
        return cls(scores, labels, np.arange(len(labels)), np.bincount(labels))

    @cached_property
    def counts(self) -> Array:
        """The class sizes (c,)."""
        return np.bincount(self.labels)

    @property
    def uninformative(self) -> bool:
        """Whether no class had an example to hold out, so that the scores say nothing of the errors."""
        return bool(self.independent.max() == 1)

    @cached_property
    def sampled(self) -> Array:
        """The positions of a sample of the examples, which keeps the small classes whole."""
        return capped_sample(self.labels, _MOST_ROWS, least=_FEWEST_SAMPLED)

    @cached_property
    def score_deviations(self) -> Array:
        """The standard deviation (c,) of each column of scores within a class, pooled over all the classes."""
        labels = self.labels[self.sampled]
        scores = self.scores[self.sampled]
        scores -= scores.mean(axis=1, keepdims=True)
        floor = 1e-3 * float(np.abs(scores).max()) or 1.0
        scores -= class_means(scores, labels).astype(scores.dtype)[labels]
        degrees_of_freedom = max(len(labels) - len(self.counts), 1)
        return np.maximum(np.sqrt((scores**2).sum(axis=0, dtype=float) / degrees_of_freedom), floor)

    @property
    def spread(self) -> float:
        """The standard deviation of the scores within a class."""
        return float(np.sqrt((self.score_deviations**2).sum() / (len(self.counts) - 1)))

    @cached_property
    def smoothed(self) -> SmoothedScores:
        trust = np.ones(len(self.labels)) if self.trust is None else self.trust
        return SmoothedScores(
            self.scores[self.sampled],
            self.labels[self.sampled],
            trust[self.sampled],
            sizes=np.maximum(self.class_means(trust) * self.independent, 1),
            class_weights=np.ones(len(self.counts)) if self.class_weights is None else self.class_weights,
            score_deviations=self.score_deviations,
        )

    @property
    def balancing_offsets(self) -> Array:
        """The offsets (c,) at which a balanced test set gets each label equally often."""
        if self.counts.max() == 1:
            return np.zeros(len(self.counts))
        return self.smoothed.balancing_offsets

    def leads(self, offsets: Array) -> Array:
        """Return each example's own score less its best rival's (N,), after `offsets`. A negative lead is an error."""
        leads = np.empty(len(self.labels))
        for rows in blocks(len(leads), 4096):
            scores = self.scores[rows] - offsets
            own = np.arange(len(scores)), self.labels[rows]
            own_scores = scores[own]
            scores[own] = -np.inf
            leads[rows] = own_scores - scores.max(axis=1)
        return leads

    @cached_property
    def balanced_mean_leads(self) -> Array:
        """Each class's mean lead (c,) at the balancing offsets, where no adjustment favours one class."""
        return self.class_means(self.leads(self.balancing_offsets))

    def class_means(self, values: Array) -> Array:
        """Return each class's mean (c,) of one value for each example (N,)."""
        return np.bincount(self.labels, values) / self.counts

    def with_scores(self, scores: Array) -> "HeldOutScores":
        """Return the same examples with other `scores` (N, c)."""
        return replace(self, scores=scores, even_offsets=None)

    def reordered(self, order: Array) -> "HeldOutScores":
        """Return the same scores with the classes renumbered, so that class `k` is the present class `order[k]`."""
        return replace(
            self,
            scores=self.scores[:, order],
            labels=np.argsort(order)[self.labels],
            independent=self.independent[order],
            class_weights=None if self.class_weights is None else self.class_weights[order],
            even_offsets=None if self.even_offsets is None else self.even_offsets[order],
        )
