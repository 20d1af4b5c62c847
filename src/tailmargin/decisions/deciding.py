"""What a model and both estimators let a user ask of their labels, with no new fit."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tailmargin.checks import Array
from tailmargin.decisions.operating_points import Ranked
from tailmargin.decisions.policy import Policy
from tailmargin.decisions.requirement import CONFIDENCE, Requirement
from tailmargin.new_data.baseline import Baseline
from tailmargin.new_data.priors import class_indices, shares_of
from tailmargin.spelling import ARGUMENTS, Spelling

if TYPE_CHECKING:
    import pandas as pd

_LEAST_SHARE = 1e-12  # stands for a share of 0, whose class still has a recall


class Deciding(ABC):
    """A classifier with held-out scores, and a policy that can be exchanged."""

    classes_: Array

    @property
    @abstractmethod
    def baseline(self) -> Baseline:
        """What its held-out scores show. It raises if there are none."""

    @abstractmethod
    def current_policy(self) -> Policy: ...

    @abstractmethod
    def with_policy(self, policy: Policy, **parameters: Any) -> Self:
        """Return a copy with this `policy`, which these `parameters` of an estimator ask for."""

    @abstractmethod
    def probabilities_of(self, scores: Array) -> Array:
        """Return the probabilities (n, c) for `scores` (n, c) after the classifier's own offsets."""

    @property
    def priors_(self) -> Array | None:
        """The class shares (c,) that the labels, probabilities and errors are for, or None without priors."""
        rule = self.current_policy().rule
        return None if rule is None else rule.shares

    def with_priors(self, priors: Any) -> Self:
        """Adapt to other class frequencies, without training again.

        Parameters
        ----------
        priors : None, "training", list or dict
            The classes' shares, as a list in the order of `classes_` or a dict from the labels. None removes any.

        Returns
        -------
        a copy
            It makes the fewest errors where the classes have those shares, within any bounds and costs that it has.
        """
        return self.with_policy(self.policy_for(priors, self.current_policy().requirement), priors=priors)

    def with_max_errors(self, max_errors: Any, confidence: float = CONFIDENCE) -> Self:
        """Bound some classes' errors, without training again. A bound that the examples cannot show is refused.

        Parameters
        ----------
        max_errors : dict or None
            The largest error for some of the labels, in place of any earlier bounds. None removes those.
        confidence : float
            The chance that all bounds hold on new data like the training data.

        Returns
        -------
        a copy
            It has other labels, and the same probabilities.
        """
        asked = Requirement.of(max_errors, confidence, None, self.classes_)
        policy = self.policy_meeting(replace(asked, costs=self.current_policy().requirement.costs))
        return self.with_policy(policy, max_errors=max_errors, confidence=confidence)

    def with_costs(self, costs: Any) -> Self:
        """Minimise the expected cost at the shares `priors_`, or else at those of training, without training again.

        Parameters
        ----------
        costs : dict or None
            What an error on some of the labels costs, where the others cost 1. None removes any.

        Returns
        -------
        a copy
            It has other labels, and the same probabilities.
        """
        asked = Requirement.of(None, CONFIDENCE, costs, self.classes_)
        policy = self.policy_meeting(replace(self.current_policy().requirement, costs=asked.costs))
        return self.with_policy(policy, costs=costs)

    def operating_points(self, label: Any) -> "pd.DataFrame":
        """Say what to expect from flagging the rows whose `predict_proba` for one class reaches a threshold.

        Parameters
        ----------
        label : one of `classes_`
            The class to flag.

        Returns
        -------
        DataFrame
            For each `threshold`, the class's `recall`, the share of other rows that are `false_alarms`, the
            `precision`, and the share of all rows that are `flagged`. Each has a 90% interval, as in `recall_low` and
            `recall_high`. The classes have the shares `priors_`, or else those of training.
        """
        (index,) = class_indices([label], self.classes_, "label")
        return self.expected_ranking(index, self.real_shares()).operating_points()

    def real_shares(self) -> Array:
        """Return the class shares (c,) of the data to predict on, as far as they are known."""
        return self.baseline.training_shares if self.priors_ is None else self.priors_

    def expected_ranking(self, index: int, shares: Array) -> Ranked:
        """Return the held-out examples by their probability of one class, where the classes have these `shares`."""
        baseline = self.baseline
        record = baseline.record
        shares = np.maximum(shares, _LEAST_SHARE)
        sizes = np.maximum(baseline.independent_sizes, 1)
        others = np.delete(shares, index)
        return Ranked(
            self.probabilities_of(record.scores.astype(float) - baseline.offsets)[:, index],
            record.labels == index,
            record.weights(shares, np.arange(len(record.labels))),
            (sizes[index], others.sum() ** 2 / (others**2 / np.delete(sizes, index)).sum()),
        )

    def policy_for(self, priors: Any, requirement: Requirement, spelling: Spelling = ARGUMENTS) -> Policy:
        """Return the policy for the `priors` that a user gave, and a `requirement`."""
        if priors is None and requirement.is_empty:
            return Policy()
        baseline = self.baseline
        rule = baseline.rule_for(shares_of(priors, self.classes_, baseline.errors.counts, spelling.name("priors")))
        return Policy.meeting(requirement, rule, baseline, self.classes_, spelling)

    def policy_meeting(self, requirement: Requirement, spelling: Spelling = ARGUMENTS) -> Policy:
        """Return the policy with the present priors and this `requirement`."""
        rule = self.current_policy().rule
        if requirement.is_empty:
            return Policy(rule)
        return Policy.meeting(requirement, rule, self.baseline, self.classes_, spelling)
