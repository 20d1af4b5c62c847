"""What is ordinary for one model, which new rows are measured against."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.held_out.errors import EstimatedErrors, examples_for, probit
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.new_data.batch import BatchSample, Scored
from tailmargin.new_data.bayes_rule import BayesRule
from tailmargin.new_data.check import FEWEST_ROWS, Inspection
from tailmargin.new_data.novelty import Novelty
from tailmargin.new_data.reference import Reference, StandIns, in_single_precision
from tailmargin.new_data.sets import SetRule
from tailmargin.new_data.stand_ins import stand_ins_for
from tailmargin.new_data.verdict import BatchCheck

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns

_FALSE_ALARMS = 0.05


def missing_record(fix: str) -> InputError:
    """Return the error for a model that can have no baseline."""
    return InputError(
        f"This model holds no held-out scores, which priors, bounds, costs, sets, novelty and checks need. {fix}"
    )


@dataclass(frozen=True, eq=False)
class Baseline:
    """A model's held-out `record` and `reference`. What follows from them is worked out on first use.

    Attributes
    ----------
    offsets : (c,) those that the model's scores have had subtracted.
    errors : the errors to expect with those offsets.
    scaled : turns the reader's features (n, d) into points like the reference's.
    column_names : gives the name of each feature's column, or None for a feature that is no table's.
    columns : those of any table, whose features are the last ones.
    """

    record: HeldOutRecord
    reference: Reference
    offsets: Array
    errors: EstimatedErrors
    scaled: Callable[[Any], Any]
    column_names: Callable[[], Sequence[str | None]]
    columns: "Columns | None"

    def __post_init__(self) -> None:
        if self.record.held_out.uninformative:
            raise InputError(
                "No class of this model had an example to hold out, so nothing is known of new rows. "
                "Fit again, with at least two independent examples of a class."
            )

    @property
    def training_shares(self) -> Array:
        return self.errors.counts / self.errors.counts.sum()

    @cached_property
    def independent_sizes(self) -> Array:
        """How many independent examples (c,) each class's held-out scores are worth."""
        recorded = np.minimum(self.record.independent, np.bincount(self.record.labels))
        return np.minimum(recorded, examples_for(self.errors.trials)).astype(int)

    def rule_for(self, shares: Array | None) -> BayesRule | None:
        """Return the rule for any class `shares` (c,)."""
        return None if shares is None else BayesRule.fitted(self.record, shares)

    def errors_with(self, rule: BayesRule | None, offsets: Array) -> EstimatedErrors:
        """Return the errors to expect if the scores, or any `rule`'s, give the labels after these `offsets` (c,)."""
        held_out = self.record.held_out
        if rule is not None:
            held_out, offsets = held_out.with_scores(rule.log_likelihoods(held_out.scores)), offsets - rule.log_shares
        errors = estimate_errors(held_out, offsets)
        class_error = errors.class_error
        if self.reference.stand_ins is not None:  # chosen examples overstate the errors, with priors as without
            overstated = probit(estimate_errors(self.record.held_out, self.offsets).class_error)
            class_error = ndtr(probit(class_error) + probit(self.errors.class_error) - overstated)
        return self.errors.moved_to(class_error, errors.confusion)

    @cached_property
    def set_rule(self) -> SetRule:
        return SetRule(self.record)

    def set_scores(self, rows: Scored) -> Array:
        """Return what decides the `rows`' sets (n, c). A class is in a set if this reaches the rule's threshold."""
        return self.set_rule.log_probabilities(rows.scores + self.offsets)

    def sets(self, blocks: Iterable[Scored], coverage: float) -> Array:
        """Return a mask (n, c) of the classes in the set of each row of these `blocks`."""
        threshold = self.set_rule.threshold(coverage)
        return np.concatenate([self.set_scores(rows) >= threshold for rows in blocks])

    def novelty(self, rows: Scored) -> Array:
        """Return the novelty (n,) of the `rows`, from 0 to 1."""
        return self._judge(self._points(rows), rows.scores + self.offsets)[0]

    def stand_ins(self, rows: Scored, members: Array) -> StandIns:
        """Return the examples' stand-ins among a pool's `rows`, whose `members` (n, c) `stand_ins_for` describes."""
        scores = rows.scores + self.offsets
        return stand_ins_for(self.record, self.reference, self._judge, self._points(rows), scores, members)

    def check(
        self, sample: BatchSample, decide: Callable[[Array, Array], Array], false_alarms: float = _FALSE_ALARMS
    ) -> BatchCheck:
        """Return the verdict on the batch of this `sample`, whose labels `decide` gives from scores and offsets."""
        rows = sample.rows
        if rows is None or sample.total < FEWEST_ROWS:
            raise InputError(
                f"A batch of {sample.total:,} is too small to judge. Give at least {FEWEST_ROWS} rows, "
                "and a few hundred to find more than a gross shift."
            )
        scores = rows.scores + self.offsets
        predictions = decide(rows.scores, self.offsets).argmax(axis=1)
        inspection = Inspection(
            points=self._points(rows),
            scores=scores,
            record=self.record,
            reference=self.reference,
            judge=self._judge,
            even_rule=self._even_rule,
            training_shares=self.training_shares,
            false_alarms=false_alarms,
            columns=self.columns,
        )
        return inspection.verdict(sample.total, predictions, self.column_names())

    @cached_property
    def _judge(self) -> Novelty:
        points = self.reference.points
        origin = None if points is None else self.scaled(np.zeros((1, points.shape[1])))
        return Novelty(self.record, self.reference, origin)

    @cached_property
    def _even_rule(self) -> BayesRule:
        classes = len(self.offsets)
        return BayesRule.fitted(self.record, np.full(classes, 1 / classes))

    def _points(self, rows: Scored) -> Any:
        """Return the `rows`' scaled features (n, d), dense or sparse as the reference's are. None if it has none."""
        reference = self.reference.points
        if reference is None:
            return None
        points = self.scaled(rows.features)
        if sparse.issparse(points) != sparse.issparse(reference):
            points = points.toarray() if sparse.issparse(points) else sparse.csr_array(points)
        return in_single_precision(points)
