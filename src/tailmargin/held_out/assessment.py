"""What held-out scores say of a model: the offsets to give it, and the errors to expect with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.offsets import ExpectedCost, cost_of
from tailmargin.held_out.scores import HeldOutScores

_LEAST_GAIN = 0.03  # the share of the cost that a rival model must save, since smaller savings are mostly noise
_SELECTION_BIAS = 0.05  # standard deviations by which choosing the offsets on held-out scores improves their leads


@dataclass(frozen=True, eq=False)
class Assessment:
    """A model as its `held_out` scores show it, judged by an `objective` that `cost_of` knows.

    The offsets are chosen for that objective, unless a rule has given `fixed_offsets` (c,).
    """

    held_out: HeldOutScores
    objective: str
    fixed_offsets: Array | None = None

    @cached_property
    def offsets(self) -> Array:
        """What to subtract from the model's scores (c,)."""
        if self.fixed_offsets is not None:
            return self.fixed_offsets
        if self._expected_cost is None:
            return np.zeros(len(self.held_out.counts))
        return self._expected_cost.best_offsets()

    @cached_property
    def errors(self) -> EstimatedErrors:
        """The errors to expect on new data with those offsets."""
        selection_bias = _SELECTION_BIAS if self.fixed_offsets is None else 0.0
        return estimate_errors(self.held_out, self.offsets, selection_bias)

    @property
    def hopeless(self) -> Array:
        """The indices of the classes that the choice of offsets passed over."""
        if self._expected_cost is None:
            return np.empty(0, dtype=int)
        return np.flatnonzero(self._expected_cost.hopeless)

    def clearly_beats(self, other: "Assessment") -> bool:
        """Return whether this model's expected cost is lower than the `other`'s by more than noise would explain."""
        return cost_of(self.errors, self.objective) < cost_of(other.errors, self.objective) * (1 - _LEAST_GAIN)

    @cached_property
    def _expected_cost(self) -> ExpectedCost | None:
        """The cost that chooses the offsets, or None if they are fixed or the scores cannot choose them."""
        if self.fixed_offsets is not None or self.held_out.uninformative:
            return None
        return ExpectedCost(self.held_out.scores, self.held_out.labels, self.objective)
