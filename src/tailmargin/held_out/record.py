"""The held-out scores that a model keeps, tied to the rows of the data that it was trained on."""

from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.origin import Origin
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.sampling import capped, drawn

_MOST_SCORES = 20_000_000  # 80 MB
_FEWEST_OF_A_CLASS = 2


@dataclass(frozen=True, eq=False)
class HeldOutRecord:
    """Each training example's scores from a model that did not see it, and where that example came from.

    Copies of a row appear once. Above 20 million scores, the large classes are sampled.

    Attributes
    ----------
    scores : (n, c) in single precision, before the offsets.
    labels : (n,) indices into the model's classes.
    rows : (n,) positions in the source, from 0. Rows that had no label or were kept for testing count too.
    places : (n,) what a person looks for in the source: the row numbers of a file, or the paths of images.
    independent, fold_bias : as in `HeldOutScores`.
    """

    scores: Array
    labels: Array
    rows: Array
    places: Array
    independent: Array
    fold_bias: float

    @classmethod
    def of(cls, held_out: HeldOutScores, origin: Origin) -> "HeldOutRecord":
        """Return the record of the `held_out` scores of a training set whose rows have this `origin`."""
        sizes = capped(held_out.counts, _MOST_SCORES // len(held_out.counts), least=_FEWEST_OF_A_CLASS)
        kept = drawn(held_out.labels, sizes)
        origin = origin.take(held_out.rows[kept])
        return cls(
            scores=held_out.scores[kept].astype(np.float32),
            labels=held_out.labels[kept],
            rows=origin.rows,
            places=origin.places,
            independent=held_out.independent,
            fold_bias=held_out.fold_bias,
        )
