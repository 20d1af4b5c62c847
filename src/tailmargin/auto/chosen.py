"""A fit on rows that were chosen for being hard, corrected by a random sample of the rows that were left."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.pool import FEWEST_ROWS, Flattery, Pool
from tailmargin.checks import Array
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.flaws.repeats import equal_row_ids
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.new_data.batch import Scored
from tailmargin.tables.table import Table
from tailmargin.unlabelled.population import Population, excess_hardness
from tailmargin.unlabelled.sample import stacked

_MOST_ROWS = 5000
_NEIGHBOURS = 5  # of the labelled rows, between which each row of the pool is shared
# Rows that nobody called suggested count as chosen if their `excess_hardness` is this much, and three standard errors.
# Holding a row out makes it a little harder too.
_LEAST_HARDNESS = 0.15
_STANDARD_ERRORS = 3
_LEAST_INDEPENDENT = 0.5  # of the examples. With fewer, the pool may show their subjects again, and be easy for that.


@dataclass(frozen=True, eq=False)
class LeftOver:
    """The `features` (m, d) of a random sample of the rows that were not chosen, of which there are `total`."""

    features: Any
    total: int

    @classmethod
    def of(cls, examples: Examples, reader: Reader, labelled: Any, pool: Pool | None, seed: int) -> "LeftOver | None":
        """Return a sample of the `pool`, or else of the `examples`' table, without the `labelled` features (N, d)."""
        rng = np.random.default_rng(seed)
        if pool is not None:
            total = pool.features.shape[0]
            features = pool.features[np.sort(rng.permutation(total)[:_MOST_ROWS])]
        elif (table := _source_with_blanks(examples)) is not None:
            total = len(table)
            try:
                with warnings.catch_warnings(action="ignore"):
                    features = reader.features(table[np.sort(rng.permutation(total)[:_MOST_ROWS])])
            except InputError:  # nobody asked for these rows, so a fault in them does not stop the fit
                return None
        else:
            return None
        if features.shape[0] < FEWEST_ROWS:
            return None
        rows = _not_labelled(labelled, features)
        return cls(features[rows], total * len(rows) // features.shape[0]) if len(rows) >= FEWEST_ROWS else None

    def is_easier_than(self, assessment: Assessment, scorer: Scorer) -> bool:
        """Return whether the `scorer` finds these rows so much easier than its examples that those were chosen."""
        held_out = assessment.held_out
        if not _are_independent(held_out):
            return False
        labelled = held_out.scores[held_out.sampled] - scorer.offsets
        standard_error = np.sqrt((1 / len(labelled) + 1 / self.features.shape[0]) / 3)
        return excess_hardness(labelled, scorer(self.features)) > max(
            _LEAST_HARDNESS, _STANDARD_ERRORS * standard_error
        )

    def reweighted(self, scorer: Scorer, assessment: Assessment) -> tuple[Scorer, Assessment]:
        """Return the `scorer` and its `assessment` with offsets that suit these rows."""
        weights = _weights_for_the_pool(assessment.held_out, scorer(self.features) + scorer.offsets)
        assessment = replace(assessment, row_weights=weights)
        return replace(scorer, offsets=assessment.offsets), assessment

    def corrected(self, model: Model, flattery: Flattery | None, class_order: Array) -> Model:
        """Return the finished `model` with the errors and the novelty of ordinary rows.

        The `flattery` is that of any student of these rows, whose class `class_order[k]` is the model's class `k`.
        """
        record, reference, scorer = model.held_out_, model.reference, model.scorer
        if record is None or reference is None or not _are_independent(record.held_out):
            return model
        assert isinstance(model.errors, EstimatedErrors) and scorer.temperature is not None
        scores = scorer(self.features) if flattery is None else flattery.honest_scores(self.features)[:, class_order]
        is_table = Pool(self.features, model.reader.has_indicators).is_table(scorer.scaling)
        held_out = record.scores - scorer.offsets
        population = Population(held_out, record.labels, scores, self.total, scorer.temperature, is_table)
        stand_ins = model.baseline.stand_ins(Scored(self.features, scores), population.members)
        return replace(model, errors=population.errors(model.errors), reference=replace(reference, stand_ins=stand_ins))


def warn_of_no_other_rows() -> None:
    """Say that suggested rows came without any that show what is ordinary."""
    warnings.warn(
        "Suggested rows are harder than most, and no other rows were given to show by how much. "
        "Give the pool that they came from as unlabelled rows, or the estimated errors will be too high.",
        stacklevel=4,
    )


def _source_with_blanks(examples: Examples) -> Table | None:
    """Return the examples' table if it has rows that wait for a label. Those of a worksheet were passed over.

    Encoding them is worth its time only if the examples are known to have been chosen.
    """
    table = examples.whole_table
    if table is None or table.suggested or not (examples.suggested or isinstance(examples.inputs, Table)):
        return None
    return table


def _not_labelled(labelled: Any, features: Any) -> Array:
    """Return the positions of the `features` (m, d), less the first that equals each of the `labelled` rows (N, d)."""
    known, ids = np.split(equal_row_ids(stacked(labelled, features)), [labelled.shape[0]])
    distinct, firsts = np.unique(ids, return_index=True)
    return np.delete(np.arange(len(ids)), firsts[np.isin(distinct, known)])


def _are_independent(held_out: HeldOutScores) -> bool:
    return not held_out.uninformative and held_out.independent.sum() >= _LEAST_INDEPENDENT * len(held_out.labels)


def _weights_for_the_pool(held_out: HeldOutScores, pool_scores: Array) -> Array:
    """Return a weight (n,) for each labelled row, which follows how many of the `pool_scores` (m, c) are near its own.

    Chosen rows crowd near the borders between classes, and more so for some classes than for others. Offsets that were
    fitted to them as they are would serve those borders, and not the pool.

    A class's weights sum to its effective size, which is how many equally weighted rows they are worth.
    """
    labels = held_out.labels
    count = min(_NEIGHBOURS, len(labels))
    pool, labelled = (scores - scores.mean(axis=1, keepdims=True) for scores in (pool_scores, held_out.scores))
    weights = 1 + np.bincount(nearest_rows(pool, labelled, count)[0].ravel(), minlength=len(labels)) / count
    return weights * (np.bincount(labels, weights) / np.bincount(labels, weights**2))[labels]
