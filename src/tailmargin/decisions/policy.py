"""How a model's scores become its probabilities and its labels, under any priors and any requirement."""

from dataclasses import dataclass, field, replace

import numpy as np

from tailmargin.checks import Array
from tailmargin.decisions.bounds import BoundedClass, bounded_classes, check_sizes, conflict, offsets_within_bounds
from tailmargin.decisions.requirement import Requirement
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.new_data.baseline import Baseline
from tailmargin.new_data.bayes_rule import BayesRule
from tailmargin.spelling import ARGUMENTS, Spelling


@dataclass(frozen=True, eq=False)
class Policy:
    """The default one takes the scores after the model's own offsets, for the probabilities and for the labels.

    Attributes
    ----------
    rule : what gives the probabilities, if there are priors.
    label_rule, label_offsets : the labels follow the scores before any offsets, or that rule's if there is one, less
        these offsets (c,). Both are None if the `requirement` is empty.
    """

    rule: BayesRule | None = None
    requirement: Requirement = field(default_factory=Requirement)
    label_rule: BayesRule | None = None
    label_offsets: Array | None = None

    @classmethod
    def meeting(
        cls,
        requirement: Requirement,
        rule: BayesRule | None,
        baseline: Baseline,
        classes: Array,
        spelling: Spelling = ARGUMENTS,
    ) -> "Policy":
        """Return the policy with this `rule` that meets the `requirement`, or raise if the examples cannot show it.

        Costs arise at the real class frequencies, which without priors are those of training.
        """
        if requirement.is_empty:
            return cls(rule, requirement)
        check_sizes(requirement, baseline.independent_sizes, classes, spelling)
        if requirement.costs is not None:
            label_rule = rule or BayesRule.fitted(baseline.record, baseline.training_shares)
            policy = cls(rule, requirement, label_rule, -np.log(requirement.costs))
        else:
            policy = cls(rule, requirement, rule, baseline.offsets if rule is None else np.zeros(len(classes)))
        assert policy.label_offsets is not None
        start = policy.label_offsets.astype(float)
        bounded = [each.with_slack(start) for each in policy._bounded(baseline)]
        offsets = offsets_within_bounds(bounded, start, may_rise=requirement.costs is None)
        if offsets is None:
            raise conflict(requirement, bounded, start, classes, spelling)
        return replace(policy, label_offsets=offsets)

    @property
    def is_default(self) -> bool:
        return self.rule is None and self.label_offsets is None

    def for_probabilities(self, scores: Array, offsets: Array) -> Array:
        """Return what the probabilities are a softmax of (n, c), given `scores` (n, c) after the model's `offsets`."""
        return scores if self.rule is None else self.rule(scores + offsets)

    def for_labels(self, scores: Array, offsets: Array) -> Array:
        """Return the scores (n, c) whose largest gives the label, from the same arguments."""
        if self.label_offsets is None:
            return self.for_probabilities(scores, offsets)
        return self._before_label_offsets(scores + offsets) - self.label_offsets

    def errors(self, baseline: Baseline) -> EstimatedErrors:
        """Return the errors to expect. A bounded class's is at most what its misses imply, as the bound's is."""
        if self.is_default:
            return baseline.errors
        rule = self.label_rule or self.rule
        offsets = np.zeros(len(baseline.offsets)) if self.label_offsets is None else self.label_offsets
        errors = baseline.errors_with(rule, offsets)
        class_error, trials = errors.class_error, errors.trials.astype(float)
        doubt = np.broadcast_to(errors.doubt, trials.shape).copy()
        for each in self._bounded(baseline):
            class_error[each.index] = min(class_error[each.index], (each.missed(offsets) + 1) / (each.size + 1))
            trials[each.index], doubt[each.index] = max(each.size, trials[each.index]), 0
        # Another reading of the groups is of the model's own labels.
        other = errors.other_reading if self.requirement.is_empty else None
        return replace(errors.moved_to(class_error, errors.confusion), trials=trials, doubt=doubt, other_reading=other)

    def _before_label_offsets(self, scores: Array) -> Array:
        return scores if self.label_rule is None else self.label_rule(scores)

    def _bounded(self, baseline: Baseline) -> list[BoundedClass]:
        if not self.requirement.bounds:
            return []
        scores = self._before_label_offsets(baseline.record.scores.astype(float))
        return bounded_classes(self.requirement, baseline.record, scores, baseline.independent_sizes)
