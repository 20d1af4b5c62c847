"""What held-out scores say of a model: the offsets to give it, and the errors to expect with them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.hopeless import hopeless_classes
from tailmargin.held_out.offsets import ERROR_WEIGHTS, ExpectedCost
from tailmargin.held_out.paired import standardised_gain
from tailmargin.held_out.scores import STRAY_WEIGHT, HeldOutScores
from tailmargin.held_out.wrong_labels import LabelNoise

_LEAST_GAIN = 0.03  # the share of the cost that a rival model must save, since smaller savings are mostly noise
_SELECTION_BIAS = 0.55  # standard errors by which choosing the offsets on held-out scores improves the mean leads
# A student of guessed labels balances the classes itself, and holding out one of a few labels upsets that. So a class
# of this size has its offset moved only half way to what its held-out scores ask for.
_HALF_TRUSTED_SIZE = 20
# One label decides the guesses for a whole cluster, so an error is known only as if from this share of the trials.
_TRIALS_WITH_GUESSES = 0.5


@dataclass(frozen=True, eq=False)
class Assessment:
    """A model as its `held_out` scores show it, judged by an `objective` that `ExpectedCost` knows.

    The offsets are chosen for that objective, unless a rule has given `fixed_offsets` (c,). `strays` is a mask (c,) of
    the classes that are probably slips of the pen, which the others should not pay for. A model that has
    learnt from guessed labels too has the offsets (c,) that it had `before_guesses`. Examples that are no random
    sample count towards the offsets with their `row_weights` (N,).
    """

    held_out: HeldOutScores
    objective: str
    fixed_offsets: Array | None = None
    strays: Array | None = None
    before_guesses: Array | None = None
    row_weights: Array | None = None
    known_noise: LabelNoise | None = None  # if more than these scores has judged the labels
    steadies: bool = True  # whether offsets that will decide labels are kept from following noise

    @cached_property
    def noise(self) -> LabelNoise:
        """Which labels look wrong."""
        return self.known_noise or LabelNoise.of(self._weighted)

    @cached_property
    def trusted(self) -> HeldOutScores:
        """The held-out scores, with little weight on stray classes and on labels that look wrong."""
        if not self.noise.flagged.any():
            return self._weighted
        return replace(self._weighted, trust=self.noise.trust)

    @cached_property
    def offsets(self) -> Array:
        """What to subtract from the model's scores (c,)."""
        if self.fixed_offsets is not None:
            return self.fixed_offsets
        if self.held_out.uninformative:
            return np.zeros(len(self.held_out.counts))
        weighted = self.trusted
        if self.row_weights is not None:
            weighted = replace(weighted, trust=self.row_weights * (1 if weighted.trust is None else weighted.trust))
        cost = ExpectedCost(weighted, self.objective, self.passed_over)
        best = cost.steadied(cost.best_offsets()) if self.steadies else cost.best_offsets()
        if self.before_guesses is None:
            return best
        sizes = self.held_out.independent
        return self.before_guesses + sizes / (sizes + _HALF_TRUSTED_SIZE) * (best - self.before_guesses)

    @property
    def for_record(self) -> HeldOutScores:
        """The trusted scores, with the offsets if those were chosen to serve all classes alike."""
        are_even = self.fixed_offsets is None and self.objective in ERROR_WEIGHTS
        return replace(self.trusted, even_offsets=self.offsets if are_even else None)

    @cached_property
    def errors(self) -> EstimatedErrors:
        """The errors to expect on new data with those offsets."""
        if self.fixed_offsets is not None:
            errors = estimate_errors(self.held_out, self.offsets)
        else:
            errors = estimate_errors(self.trusted, self.offsets, _SELECTION_BIAS)
        return errors if self.before_guesses is None else replace(errors, trials=_TRIALS_WITH_GUESSES * errors.trials)

    @cached_property
    def hopeless(self) -> Array:
        """The indices of the classes that the choice of offsets passed over because nothing tells them apart."""
        if self.objective != "worst_class_error" or self.fixed_offsets is not None or self.held_out.uninformative:
            return np.empty(0, dtype=int)
        return np.flatnonzero(hopeless_classes(self.held_out))

    @property
    def cost(self) -> float:
        """What the objective makes of the expected errors, over all classes but the strays."""
        real = np.arange(len(self.held_out.counts)) if self.strays is None else np.flatnonzero(~self.strays)
        return self._cost(self.errors.reordered(real))

    def clearly_beats(self, other: "Assessment", handicap: float = 0.0) -> bool:
        """Return whether this model's expected cost is lower than the `other`'s by more than noise would explain.

        Its own cost is first raised by the share `handicap`.
        """
        served = np.flatnonzero(~(self.passed_over & other.passed_over))
        own_cost, other_cost = (self._cost(each.errors.reordered(served)) for each in (self, other))
        return own_cost * (1 + handicap) < other_cost * (1 - _LEAST_GAIN)

    def gain_over(self, other: "Assessment") -> float:
        """Return by how many standard errors this model has a lower balanced error than an `other` on the same rows."""
        return standardised_gain(other.held_out, other.offsets, self.held_out, self.offsets)

    def _cost(self, errors: EstimatedErrors) -> float:
        if self.objective not in ERROR_WEIGHTS:
            return errors.cost(self.objective)
        return float(np.dot(ERROR_WEIGHTS[self.objective], [errors.worst_class_error, errors.balanced_error]))

    @cached_property
    def _weighted(self) -> HeldOutScores:
        if self.strays is None or not self.strays.any():
            return self.held_out
        return replace(self.held_out, class_weights=np.where(self.strays, STRAY_WEIGHT, 1.0))

    @cached_property
    def passed_over(self) -> Array:
        """A mask (c,) of the classes that never count as the worst. It leaves at least one."""
        strays = np.zeros(len(self.held_out.counts), dtype=bool) if self.strays is None else self.strays
        passed_over = strays | np.isin(np.arange(len(strays)), self.hopeless)
        return strays if passed_over.all() else passed_over
