"""What ordinary rows are like, where the labelled ones were chosen for being hard.

The choice looked only at the features. So the labelled rows still show the chance of each class at given scores, while
the pool shows how often those scores occur.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, softmax

from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors

# Had a chosen row been missing, a neighbour would have been chosen in its place. So a new row like it is as often near
# a label as it is far from one, and a held-out example counts as half a row of the pool.
_CHOSEN_WEIGHT = 0.5
# The pool's estimate rests on a calibration, and runs low where classes overlap. So it has all the say only where the
# labelled rows are this much harder than its own, as they are on good embeddings.
_PLAINLY_HARDER = 0.4
_MOST_OF_NO_CLASS = 0.6  # of a pool, since without a bound any share would explain a choice that was nearly random
_WEAKER = 0.4  # standard deviations by which their top scores fall short of the chosen rows' held-out ones
_STEEPEST_CHOICE = 5.0  # in log-odds for each standard deviation of the top score


def excess_hardness(labelled: Array, pool: Array, weights: Array | None = None) -> float:
    """Return how much harder the rows with the `labelled` scores (n, c) are than the `pool`'s (m, c), from -1 to 1.

    That is how often a labelled row's two best scores are closer than those of a row of the pool, less the reverse.
    The pool's rows may have `weights` (m,).
    """
    own, others = (np.ptp(np.partition(each, -2, axis=1)[:, -2:], axis=1) for each in (labelled, pool))
    closer = sum(np.searchsorted(np.sort(own), others, side) for side in ("left", "right"))  # twice, and ties once
    return float(np.average(closer, weights=weights) / len(own) - 1)


@dataclass(frozen=True, eq=False)
class Population:
    """The labelled examples and the rows that they were chosen from. All scores are after the model's offsets.

    Attributes
    ----------
    held_out, labels : the examples' scores (n, c) and classes (n,).
    pool : the scores (m, c) of a random sample of the other rows, of which there are `pool_size` in all.
    temperature : that of the model's probabilities.
    is_table : whether the features are a table's, where a weak score does not tell a row of no class from a hard one.
    """

    held_out: Array
    labels: Array
    pool: Array
    pool_size: int
    temperature: float
    is_table: bool

    @cached_property
    def members(self) -> Array:
        """How many rows of each class (m, c) each row of the sample stands for, in units of a held-out example."""
        rows = self._chances_of_a_class * self.pool_size / len(self.pool) / _CHOSEN_WEIGHT
        return rows[:, None] * self._probabilities()

    @property
    def hardness(self) -> float:
        """The examples' `excess_hardness` over the pool's rows of their classes."""
        return excess_hardness(self.held_out, self.pool, self._chances_of_a_class + 1e-9)

    def errors(self, held_out: EstimatedErrors) -> EstimatedErrors:
        """Return the errors to expect on ordinary rows, given those that the `held_out` scores alone lead to."""
        counts = np.bincount(self.labels)
        confusion = counts[:, None].astype(float) * held_out.confusion
        np.add.at(confusion.T, self.pool.argmax(axis=1), self.members)
        confusion /= confusion.sum(axis=1, keepdims=True)
        say = np.clip(self.hardness / _PLAINLY_HARDER, 0, 1)
        confusion = say * confusion + (1 - say) * held_out.confusion
        return held_out.moved_to(1 - np.diag(confusion), confusion)

    def _probabilities(self) -> Array:
        """Return the chance of each class (m, c) for the pool's rows, at the pool's own shares.

        The model's are for equal shares, and so are multiplied by the examples' counts. Their log-slope and intercepts
        are then fitted to the examples as they come, under standard normal priors.
        """
        counts = np.bincount(self.labels)
        own = np.arange(len(self.labels)), self.labels

        def logits(scores: Array, parameters: Array) -> Array:
            return np.exp(parameters[0]) / self.temperature * scores + parameters[1:] + np.log(counts)

        def cost(parameters: Array) -> tuple[float, Array]:
            logs = log_softmax(logits(self.held_out, parameters), axis=1)
            excess = np.exp(logs)
            excess[own] -= 1
            by_slope = np.exp(parameters[0]) / self.temperature * (excess * self.held_out).sum()
            return parameters @ parameters / 2 - logs[own].sum(), parameters + np.r_[by_slope, excess.sum(axis=0)]

        fitted = minimize(cost, np.zeros(len(counts) + 1), jac=True, method="L-BFGS-B").x
        return softmax(logits(self.pool, fitted), axis=1)

    @cached_property
    def _chances_of_a_class(self) -> Array:
        """The chance (m,) that each row of the pool is of any class.

        The weaker a row's top score, the likelier it was to be chosen, and to get a label if it has a class. So the
        pool's rows for each labelled one fall as `exp(a - b·weakness)`. Rows of no class are weaker still than
        the chosen ones, and add a term that rises.
        """
        if self.is_table:
            return np.ones(len(self.pool))
        labelled, pool = (each.mean(axis=1) - each.max(axis=1) for each in (self.held_out, self.pool))
        labelled, pool = ((each - labelled.mean()) / (labelled.std() or 1.0) for each in (labelled, pool))

        def cost(parameters: Array) -> float:
            a, b, floor = parameters
            against, for_pool = (np.logaddexp(a - b * each, floor + _WEAKER * each) for each in (labelled, pool))
            return float(np.logaddexp(0, against).sum() + np.logaddexp(0, -for_pool).sum())

        level = np.log(len(pool) / len(labelled))
        highest_floor = level + np.log(_MOST_OF_NO_CLASS)
        bounds = [(None, None), (0, _STEEPEST_CHOICE), (None, highest_floor)]
        a, b, floor = minimize(cost, np.array([level, 1, highest_floor - 1]), bounds=bounds).x
        return expit(a - b * pool - floor - _WEAKER * pool)
