"""The held-out scores of a model that is still descending, from folds that descend beside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.flaws.grouping import merge_groups_with_copies
from tailmargin.flaws.repeats import distinct_rows
from tailmargin.held_out.folds import dealt_folds, group_folds, held_out_from_folds
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.stand_ins import stand_in_scores

_FOLDS = 4  # they predict as well as five, which can take more than twice as long as the descent itself
_LONE_LEARNT = 0.5  # a class of one example, or of one group, is learnt about half as well as the next smallest


@dataclass(frozen=True, eq=False)
class Folds:
    """Each example's label, fold and group (N,), and the `rows` of those that are not copies.

    The fold is -1 for an example that is never left out.
    """

    labels: Array
    folds: Array
    groups: Array
    rows: Array

    @classmethod
    def of(cls, labels: Array, first_copies: Array, groups: Array | None) -> "Folds":
        """Return folds that keep together each of the `groups` (N,), and each row with its first copy (N,)."""
        split = dealt_folds if groups is None else group_folds
        groups = merge_groups_with_copies(first_copies if groups is None else groups, first_copies)
        return cls(labels, split(labels, groups, seed=0, count=_FOLDS), groups, distinct_rows(first_copies))

    @property
    def count(self) -> int:
        return int(self.folds.max() + 1)

    @cached_property
    def weights(self) -> Array:
        """How many times (N, folds) each example counts in the training without each fold.

        A class's remaining examples stand in for the whole class. Early in descent the scores follow the classes'
        total weights, which a class of seven would otherwise miss by a tenth.
        """
        trains = self.folds[:, None] != np.arange(self.count)
        remaining = np.column_stack([np.bincount(self.labels, column) for column in trains.T])
        return trains * (np.bincount(self.labels)[:, None] / remaining)[self.labels]

    def held_out_scores(self, of_folds: Array, of_model: Array) -> Array:
        """Return held-out scores (N, c), given all examples' scores in each fold (N, folds, c) and in the model (N, c).

        Each fold's scores are scaled and shifted to match the model's on the examples that both trained on. They are
        then in the model's units, and follow its bias even where that swings from step to step.
        """
        held_out = np.empty_like(of_model)
        balancing = 1 / np.bincount(self.labels)[self.labels]
        for fold in range(self.count):
            shares = self.weights[:, fold] * balancing
            shares /= shares.sum()
            centre, size = _centre_and_size(of_model, shares)
            own_centre, own_size = _centre_and_size(of_folds[:, fold], shares)
            left_out = self.folds == fold
            scale = size / own_size if own_size else 0.0
            held_out[left_out] = centre + scale * (of_folds[left_out, fold] - own_centre)
        never = self.folds < 0
        held_out[never] = stand_in_scores(held_out[~never], self.labels[~never], self.labels[never], _LONE_LEARNT)
        return held_out

    def held_out(self, scores: Array) -> HeldOutScores:
        """Return what `held_out_scores` gave (N, c), with what the estimates need to know of the folds."""
        return held_out_from_folds(scores, self.labels, self.folds, self.groups, self.rows)


def _centre_and_size(scores: Array, shares: Array) -> tuple[Array, float]:
    """Return the mean (c,) of `scores` (N, c), and their root mean square distance from it, weighted by `shares`."""
    centre = np.einsum("n,nk->k", shares, scores)
    deviations = scores - centre
    return centre, float(np.sqrt(np.einsum("n,nk,nk->", shares, deviations, deviations)))
