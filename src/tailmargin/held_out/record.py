"""The held-out scores that a model keeps, tied to the rows of the data that it was trained on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.origin import Origin
from tailmargin.held_out.scores import STRAY_WEIGHT, HeldOutScores
from tailmargin.sampling import by_first_appearance, capped_sample

_MOST_SCORES = 20_000_000  # 80 MB
_FEWEST_OF_A_CLASS = 2


@dataclass(frozen=True, eq=False)
class HeldOutRecord:
    """Each training example's scores from a model that did not see it, and where that example came from.

    Copies of a row appear once. Above 20 million scores, the large classes are sampled. A model that keeps no examples
    has them in random order, with no `rows` or `places`. Only the attributes that are listed here are public.

    Attributes
    ----------
    scores : array of shape (n, c)
        The scores in single precision, before the offsets.
    labels : array of shape (n,)
        Indices into the model's `classes_`.
    rows : array of shape (n,), or None
        Positions in the source, from 0. Rows that had no label or were kept for testing count too.
    places : array of shape (n,), or None
        What a person looks for in the source: a file's row numbers, counting the header, or the paths of images.
    """

    scores: Array
    labels: Array
    rows: Array | None
    places: Array | None
    # These three are as in `HeldOutScores`.
    independent: Array
    fold_bias: float
    even_offsets: Array | None
    # These two are as in `HeldOutExamples`.
    groups: Array
    copies: Array
    # How much each class (c,) counts when new rows are judged. It is 1, except for a stray class and for one of which
    # nothing could be held out.
    standing: Array

    @classmethod
    def of(cls, held_out: HeldOutScores, origin: Origin) -> "HeldOutRecord":
        """Return the record of the `held_out` scores of a training set whose rows have this `origin`."""
        kept = recorded(held_out)
        examples = held_out.examples
        class_weights = 1.0 if held_out.class_weights is None else held_out.class_weights
        origin = origin.take(held_out.rows[kept])
        return cls(
            scores=held_out.scores[kept].astype(np.float32),
            labels=held_out.labels[kept],
            rows=origin.rows,
            places=origin.places.astype(str) if origin.places.dtype == object else origin.places,
            independent=held_out.independent,
            fold_bias=held_out.fold_bias,
            even_offsets=held_out.even_offsets,
            groups=kept if examples is None else examples.groups[kept],
            copies=np.ones(len(kept), dtype=int) if examples is None else examples.copies[kept],
            standing=np.where(held_out.independent > 1, class_weights, STRAY_WEIGHT),
        )

    @cached_property
    def held_out(self) -> HeldOutScores:
        """The scores in the form that estimates are made from."""
        rows = np.arange(len(self.labels))
        return HeldOutScores(
            self.scores, self.labels, rows, self.independent, self.fold_bias, class_weights=self.standing
        )

    def anonymous(self, order: Array) -> "HeldOutRecord":
        """Return the examples in this `order` (n,), with nothing that says where they came from."""
        return replace(
            self,
            scores=self.scores[order],
            labels=self.labels[order],
            rows=None,
            places=None,
            groups=by_first_appearance(self.groups[order]),  # whose numbers followed their names
            copies=self.copies[order],
        )

    def weights(self, class_weights: Array, positions: Array) -> Array:
        """Return weights (m,) that sum to 1 for the examples at these `positions` (m,), which include every class.

        The classes count as their `class_weights` (c,) say, and within a class each example counts with its copies.
        """
        labels = self.labels[positions]
        copies = self.copies[positions]
        return copies * (class_weights / class_weights.sum() / np.bincount(labels, copies))[labels]

    def effective_size(self, weights: Array, positions: Array) -> float:
        """Return how many independent examples those at the `positions` (m,) are worth with these `weights` (m,)."""
        return float(1 / (np.bincount(self.groups[positions], weights) ** 2).sum())


def recorded(held_out: HeldOutScores) -> Array:
    """Return the positions of the `held_out` examples that a record keeps."""
    return capped_sample(held_out.labels, _MOST_SCORES // len(held_out.counts), _FEWEST_OF_A_CLASS)
