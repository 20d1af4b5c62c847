"""Sets of classes that hold the true one with a wanted chance, whichever class that is.

A set has every class whose probability passes one threshold, where all classes count as equally common. That is the
prevalence-adjusted softmax of Ding, Fermanian and Salmon (2025), with held-out scores in place of a calibration split.
Those scores are approximate and were tuned on, so the coverage is not guaranteed.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import log_softmax

from tailmargin.checks import Array, share
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.calibration import fit_temperature
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.new_data.ranking import Ranking


class SetRule:
    """Makes the sets for a model with this held-out `record`. All scores here are before any offsets.

    A model whose own offsets favour the large classes would leave the rare ones out of its sets. So unless the record
    has even offsets, those for the worst class are chosen here.
    """

    def __init__(self, record: HeldOutRecord) -> None:
        held_out = record.held_out
        offsets = record.even_offsets
        if offsets is None:
            offsets = Assessment(held_out, "worst_class_error", strays=record.standing < 1, steadies=False).offsets
        self._offsets = offsets
        self._temperature = fit_temperature(held_out, offsets)

        sample = held_out.sampled
        self._weights = record.weights(record.standing, sample)
        self._held_out_logs = self.log_probabilities(record.scores[sample])
        self._ranking = Ranking(self._held_out_logs[np.arange(len(sample)), record.labels[sample]], self._weights)

    def log_probabilities(self, scores: Array) -> Array:
        """Return what the threshold is compared with (n, c), given the `scores` (n, c)."""
        return log_softmax((scores - self._offsets) / self._temperature, axis=1)

    def can_vouch_for(self, coverage: float) -> bool:
        """Return whether there are enough held-out examples to show where sets of this `coverage` may end."""
        return 1 - coverage >= self._ranking.resolution

    def threshold(self, coverage: Any) -> float:
        """Return the least log-probability of a class in a set with this `coverage`."""
        coverage = share("coverage", coverage, example=0.9)
        if not self.can_vouch_for(coverage):
            highest = np.floor(1e4 * (1 - self._ranking.resolution)) / 1e4
            warnings.warn(
                f"The training examples are too few to show a coverage of {coverage:g}, so each set has every class. "
                f"Ask for at most {highest:g}.",
                stacklevel=4,
            )
        return self._ranking.value_above(1 - coverage)

    def mean_size(self, coverage: float) -> float:
        """Return the mean size of the held-out examples' sets at this `coverage`, with every class weighted equally."""
        return float(self._weights @ (self._held_out_logs >= self.threshold(coverage)).sum(axis=1))
