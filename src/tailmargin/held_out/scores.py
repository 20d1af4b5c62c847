"""Scores of training examples, each from a model that did not see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.smoothing import SmoothedScores
from tailmargin.linalg import blocks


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
    """

    scores: Array
    labels: Array
    rows: Array
    independent: Array
    fold_bias: float = 0.0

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
    def smoothed(self) -> SmoothedScores:
        return SmoothedScores(self.scores, self.labels, bandwidth=1.0)

    @property
    def spread(self) -> float:
        """The standard deviation of the scores within a class."""
        return self.smoothed.spread

    @property
    def balancing_offsets(self) -> Array:
        """The offsets (c,), in the scores' own units, at which a balanced test set gets each label equally often."""
        if self.counts.max() == 1:
            return np.zeros(len(self.counts))
        return self.smoothed.balancing_offsets * self.spread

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
        return replace(self, scores=scores)

    def reordered(self, order: Array) -> "HeldOutScores":
        """Return the same scores with the classes renumbered, so that class `k` is the present class `order[k]`."""
        labels = np.argsort(order)[self.labels]
        return replace(self, scores=self.scores[:, order], labels=labels, independent=self.independent[order])
