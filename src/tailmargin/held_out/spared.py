"""The errors to expect of a network, from the examples that were spared from its fine-tuning."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.flaws.grouping import groups_per_class
from tailmargin.held_out.errors import EstimatedErrors, effective_trials
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.stand_ins import stand_in_scores


@dataclass(frozen=True, eq=False)
class Spared:
    """The `labels` (n,) and any `groups` (n,) of the spared examples, and the sizes `counts` (c,) of all classes."""

    labels: Array
    groups: Array | None
    counts: Array

    @cached_property
    def independent(self) -> Array:
        """How many independent examples (c,) each class spared."""
        if self.groups is None or not len(self.labels):
            return np.bincount(self.labels, minlength=len(self.counts))
        found = groups_per_class(self.labels, self.groups)
        return np.pad(found, (0, len(self.counts) - len(found)))

    @property
    def informative(self) -> bool:
        """Whether some class spared two examples, which is the least that shows how their scores spread."""
        return bool(self.independent.max() > 1)

    def errors(self, scores: Array, offsets: Array) -> EstimatedErrors:
        """Return the errors to expect of a model that gives these examples the `scores` (n, c), less `offsets` (c,)."""
        lacking = np.flatnonzero(self.independent == 0)
        stand_ins = stand_in_scores(scores, self.labels, lacking, learnt=1.0)
        labels = np.concatenate([self.labels, lacking])
        held_out = HeldOutScores.of(np.concatenate([scores, stand_ins]), labels)
        errors = estimate_errors(replace(held_out, independent=np.maximum(self.independent, 1)), offsets)
        return replace(errors, counts=self.counts, trials=effective_trials(self.independent))
