"""The classes' shares in a batch that has no labels, and how well they are known.

The shares are those that would give the rows their mean probabilities, as in black-box shift estimation (Lipton et al.
2018). That needs no well-calibrated probabilities, unlike the likelihood of Saerens et al.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from tailmargin.checks import Array
from tailmargin.held_out.borrowing import VARIANCE_INFLATION

_PRIOR_ROWS = 2  # the training shares count as so many rows
_LEAST_RESPONSE = 1e-3  # of a class to itself, in case none of its examples showed one
_MOST_ROUNDS = 300
_TOLERANCE = 1e-5
_Z = ndtri(0.95)


@dataclass(frozen=True, eq=False)
class ShareEstimate:
    """What the `probabilities` (n, c) of a batch's rows say, beside the `held_out` ones (m, c) of examples.

    The examples have these `labels` (m,), and `weights` (m,) that sum to 1 in each class. One that would have been left
    out of the batch has probabilities of 0, and the shares then count such rows too.
    """

    probabilities: Array
    held_out: Array
    labels: Array
    weights: Array
    training_shares: Array

    @cached_property
    def shares(self) -> Array:
        """The likeliest shares (c,). Expectation and maximisation solve for them, which keeps them positive."""
        responses = self._responses
        chances_of_staying = responses.sum(axis=1)
        totals = self.probabilities.sum(axis=0)
        shares = self.training_shares
        for _ in range(_MOST_ROUNDS):
            counts = shares * (responses @ (totals / (shares @ responses))) / chances_of_staying
            previous = shares
            shares = (counts + _PRIOR_ROWS * self.training_shares) / (counts.sum() + _PRIOR_ROWS)
            if np.abs(shares - previous).max() < _TOLERANCE:
                break
        return shares

    def intervals(self, class_sizes: Array, batch_size: float) -> Array:
        """Return 90% intervals (c, 2), given how many independent examples each class (c,) and the batch have.

        Without its bounds, the estimate is the batch's mean of `probabilities @ inverse(responses)`. So it varies with
        the batch's mean of that, and with each class's mean among the examples in proportion to its share. A class's
        own examples leave its share in doubt by a factor, so their part of the interval is as in Fieller's theorem.
        """
        shares = self.shares
        classes = len(shares)
        inverse = np.linalg.pinv(self._responses)
        inverse -= inverse.sum(axis=1, keepdims=True) * shares  # since the shares are made to sum to 1
        staying = shares @ self._responses.sum(axis=1)
        of_batch = (staying * self.probabilities @ inverse).var(axis=0) / batch_size

        votes = self.held_out @ inverse
        spreads = self._class_means((votes - self._class_means(votes)[self.labels]) ** 2)
        # Each class counts one more example, which is taken for another, since a few may all have come out right.
        spreads += np.where(np.eye(classes), 1, 1 / (classes - 1)) / class_sizes[:, None]
        of_examples = VARIANCE_INFLATION * spreads / class_sizes[:, None]
        own = np.diag(of_examples)
        others = of_batch + shares**2 @ (of_examples - np.diag(own))

        # The ends `s` solve (s - shares)² = z²·(others + own·s²).
        slack = 1 - _Z**2 * own
        root = _Z * np.sqrt(np.maximum(own * shares**2 + slack * others, 0))
        lower = (shares**2 - _Z**2 * others) / (shares + root)
        upper = (shares + root) / np.maximum(slack, 1e-12)
        return np.column_stack([lower, upper]).clip(0, 1)

    @cached_property
    def _responses(self) -> Array:
        """What a row of each class adds (c, c) to the sum of the probabilities, on average."""
        return self._class_means(self.held_out) + _LEAST_RESPONSE * np.eye(len(self.training_shares)) + 1e-12

    def _class_means(self, values: Array) -> Array:
        means = np.zeros((len(self.training_shares), values.shape[1]))
        np.add.at(means, self.labels, self.weights[:, None] * values)
        return means
