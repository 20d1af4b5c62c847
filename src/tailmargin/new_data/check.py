"""Whether a batch is like the training data, and what to expect on it.

The classes' shares in a batch are free to change. So the training examples are weighted to the shares that the batch
seems to have, and again to their own. A sign of a shift counts only if it shows against both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from tailmargin.checks import Array
from tailmargin.flaws.repeats import equal_row_ids
from tailmargin.held_out.borrowing import VARIANCE_INFLATION
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.new_data.bayes_rule import BayesRule
from tailmargin.new_data.novelty import Novelty
from tailmargin.new_data.reference import Reference
from tailmargin.new_data.shares import ShareEstimate
from tailmargin.new_data.shift import Comparison, Layout, Marginals
from tailmargin.new_data.verdict import BatchCheck
from tailmargin.sampling import class_means

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns

FEWEST_ROWS = 20
_FEWEST_ORDINARY_ROWS = 10
_CONCLUSIVE_SIZE = 25  # with less, a shift must move about a third of the rows to show
# Levels of novelty. Few novel rows lie below the first.
_SELDOM_NOVEL_BELOW = 0.8
_SUSPECT = 0.9
_PLAINLY_NOVEL = 0.95
_TESTED_LEVELS = (0.7, 0.85, 0.95)  # novel rows that are like the classes show at the first, and plain ones at the last
_ALL_DISTINCT = 0.99  # of the examples
_SPARED_WORTH = 2  # Spared examples need only show a mean distance, which takes half as many as a rate does.
# The least shares of a batch that count, since a large enough batch always differs a little.
_LEAST_NOVEL = 0.04
_LEAST_MOVED = 0.1
_LEAST_RELABELLED = 0.02


@dataclass(frozen=True, eq=False)
class Inspection:
    """A sample of a batch, with its scaled features as `points` (n, d) and its `scores` (n, c) before any offsets.

    The other attributes are the model's. `even_rule` is calibrated for equal shares, and `training_shares` has shape
    (c,). `false_alarms` bounds the chance of finding a shift, or new shares, in a batch like the training data.
    """

    points: Any
    scores: Array
    record: HeldOutRecord
    reference: Reference
    judge: Novelty
    even_rule: BayesRule
    training_shares: Array
    false_alarms: float
    columns: "Columns | None"

    def verdict(self, rows: int, predictions: Array, column_names: Sequence[str | None]) -> BatchCheck:
        """Return what is found in the whole batch of so many `rows`.

        `predictions` (n,) are the model's for the sample. `column_names` has each feature's column, if it has one.
        """
        gaps = self._feature_gaps()
        moved: dict[str, float] = {}
        for feature in np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]:
            if column_names and (name := column_names[feature]) is not None:
                moved.setdefault(name, round(float(gaps[feature]), 4))
        class_shares, intervals, accuracy = self._shares_and_accuracy(predictions)
        return BatchCheck(
            rows=rows,
            novel_share=self._novel_share,
            class_shares=class_shares,
            class_share_intervals=intervals,
            expected_accuracy=accuracy,
            shares_changed=self._shares_changed(),
            moved_columns=moved,
            has_novel_rows=self._has_novel_rows(),
            has_moved=bool(gaps.any()),
            conclusive=self._at_training_shares.size >= _CONCLUSIVE_SIZE,
        )

    @cached_property
    def _novelty_and_matches(self) -> tuple[Array, Array]:
        return self.judge(self.points, self.scores)

    @property
    def _novelty(self) -> Array:
        return self._novelty_and_matches[0]

    @cached_property
    def _log_likelihoods(self) -> Array:
        """The sample's (n, c). A training row's own scores flatter it, so it takes its held-out ones."""
        own = self.even_rule.log_likelihoods(self.scores)
        if self.reference.points is None:
            return own
        of_points, of_examples = self._equal_rows
        example_of = np.full(of_examples.max() + len(of_points) + 1, -1)
        example_of[of_examples] = np.arange(len(of_examples))
        matches = self._novelty_and_matches[1]
        examples = np.where(matches < 0, -1, example_of[of_points[matches]])
        return np.where(examples[:, None] < 0, own, self._held_out_log_likelihoods[examples])

    @cached_property
    def _held_out_log_likelihoods(self) -> Array:
        """The reference's (m, c). Equal rows with different labels share their mean, as a new such row must."""
        logs = self.even_rule.log_likelihoods(self.record.scores[self.reference.positions])
        if self.reference.points is None:
            return logs
        equal_rows = np.unique(self._equal_rows[1], return_inverse=True)[1]
        return class_means(logs, equal_rows)[equal_rows]

    @cached_property
    def _equal_rows(self) -> tuple[Array, Array]:
        """A number for each of the reference's points (k,) and for each of its examples (m,), shared by equal ones."""
        of_points = equal_row_ids(self.reference.points)
        if self.reference.summary is None:
            return of_points, of_points
        matches = self.reference.summary.matches
        return of_points, np.where(matches < 0, len(of_points) + np.arange(len(matches)), of_points[matches])

    def _class_shares(self, most_novelty: float) -> ShareEstimate:
        """Return the classes' shares as the rows up to this novelty show them."""
        positions = self.reference.positions
        classes = len(self.training_shares)
        weights = classes * self.record.weights(np.ones(classes), positions)
        held_out = softmax(self._held_out_log_likelihoods, axis=1) * (self.judge.of_reference <= most_novelty)[:, None]
        probabilities = softmax(self._log_likelihoods, axis=1)[self._novelty <= most_novelty]
        return ShareEstimate(probabilities, held_out, self.record.labels[positions], weights, self.training_shares)

    @cached_property
    def _at_batch_shares(self) -> Comparison:
        """The comparison at the shares that the batch seems to have. Novel rows would pass for some class."""
        return self._comparison(self._class_shares(_PLAINLY_NOVEL).shares)

    @cached_property
    def _at_training_shares(self) -> Comparison:
        return self._comparison(self.training_shares)

    def _comparison(self, shares: Array) -> Comparison:
        """Return the comparison with the reference at these class `shares` (c,)."""
        positions = self.reference.positions
        weights = self.record.weights(shares, positions)
        return Comparison(weights, self.record.effective_size(weights, positions), self._independent(len(self.scores)))

    def _independent(self, rows: int) -> float:
        """Return what so many `rows` of the batch are worth. They are taken to come in groups as in training."""
        return max(rows * min(len(np.unique(self.record.groups)) / len(self.record.groups), self._worth_of_a_row), 1)

    @cached_property
    def _worth_of_a_row(self) -> float:
        """What the batch's repeats leave of a row's worth (Kish). Where the examples coincide too, that is chance."""
        if self.points is None or self.reference.points is None:
            return 1.0
        examples = self._equal_rows[1]
        if len(np.unique(examples)) < _ALL_DISTINCT * len(examples):
            return 1.0
        repeats = np.bincount(equal_row_ids(self.points))
        return float(repeats.sum() / (repeats @ repeats))

    @cached_property
    def _novel_share(self) -> float:
        """The share of ordinary rows that is missing at low novelty, where few novel rows fall (Storey 2002)."""
        levels = [_SELDOM_NOVEL_BELOW, _SUSPECT]
        usual = self._at_batch_shares.weights @ (self.judge.of_reference[:, None] <= levels)
        found = np.mean(self._novelty[:, None] <= levels, axis=0)
        is_short = found < usual
        return round(float(np.max(1 - found[is_short] / usual[is_short], initial=0.0)), 4)

    @cached_property
    def _ordinary(self) -> Array:
        """The positions of the rows that are left without the most novel ones."""
        return np.argsort(self._novelty, kind="stable")[: round(len(self.scores) * (1 - self._novel_share))]

    def _has_novel_rows(self) -> bool:
        """Return whether too many rows lie above any of several levels of novelty.

        Only an excess counts, so a level takes half of the false alarms. The levels' tests mostly agree, and each must
        pass in two comparisons, so together they take no more.
        """
        events = self.judge.most_of_reference[:, None] > _TESTED_LEVELS, self._novelty[:, None] > _TESTED_LEVELS
        comparisons = [self._at_batch_shares, self._at_training_shares]
        if self.reference.spared is not None:
            doubt = 1 / (_SPARED_WORTH * self.reference.spared.sum())
            comparisons = [replace(each, reference_size=1 / (1 / each.reference_size + doubt)) for each in comparisons]
        false_alarms = len(_TESTED_LEVELS) * self.false_alarms
        return all(each.gaps(*events, false_alarms).max() >= _LEAST_NOVEL for each in comparisons)

    def _feature_gaps(self) -> Array:
        """Return how far (d,) each feature has moved, or 0. Sparse and fine-tuned ones are left to novelty."""
        reference = self.reference
        if reference.points is None or sparse.issparse(reference.points) or reference.spared is not None:
            return np.zeros(0)
        labels = self.record.labels[reference.positions]
        marginals = reference.marginals
        marginals = marginals or Marginals.of(reference.points, labels, self.record.copies[reference.positions])
        comparisons = self._at_batch_shares, self._at_training_shares
        layout = Layout.of(self.columns, marginals, np.bincount(self.record.labels, self.record.copies))
        by_comparison = [
            each.feature_gaps(marginals, labels, self.points, layout, self.false_alarms / 2) for each in comparisons
        ]
        gaps = np.min(by_comparison, axis=0)
        return np.where(gaps >= _LEAST_MOVED, gaps, 0.0)

    def _shares_and_accuracy(self, predictions: Array) -> tuple[Array, Array, float]:
        """Return the ordinary rows' class shares (c,) with intervals (c, 2), and their mean chance of a right label."""
        classes = len(self.training_shares)
        if len(self._ordinary) < _FEWEST_ORDINARY_ROWS:
            return np.full(classes, np.nan), np.full((classes, 2), np.nan), np.nan
        left_out = np.delete(self._novelty, self._ordinary)
        estimate = self._class_shares(max(left_out.min(initial=1.0), _SELDOM_NOVEL_BELOW))
        shares = estimate.shares
        class_sizes = np.minimum(np.bincount(estimate.labels), self.record.independent)
        intervals = estimate.intervals(class_sizes, self._independent(len(estimate.probabilities)))
        probabilities = softmax(self._log_likelihoods[self._ordinary] + np.log(shares), axis=1)
        accuracy = np.take_along_axis(probabilities, predictions[self._ordinary, None], axis=1).mean()
        return shares, intervals, float(accuracy)

    def _shares_changed(self) -> bool:
        """Return whether any class, or the k rarest together, are likeliest for another share of the rows."""
        if len(self._ordinary) < _FEWEST_ORDINARY_ROWS:
            return False
        size_ranks = self.training_shares.argsort(kind="stable").argsort()
        every_rank = np.arange(len(size_ranks))

        def events(log_likelihoods: Array) -> Array:
            ranks = size_ranks[log_likelihoods.argmax(axis=1), None]
            return np.hstack([ranks == every_rank, ranks <= every_rank])

        in_batch = events(self._log_likelihoods[self._ordinary])
        held_out = events(self._held_out_log_likelihoods)
        usual = self._at_training_shares
        usual = replace(usual, reference_size=usual.reference_size / VARIANCE_INFLATION)
        gaps = usual.gaps(held_out, in_batch, self.false_alarms)
        return bool(np.abs(gaps).max() >= _LEAST_RELABELLED)
