"""What a model keeps to compare new rows with: a sample of its training examples, or a summary of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING
from tailmargin.held_out.record import recorded
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.kernels import squared_norms
from tailmargin.new_data.shift import Marginals
from tailmargin.sampling import capped_sample

_MOST_ROWS = 4000
_MOST_ENTRIES = 2**22  # 17 MB
_FEWEST_SPARED = 3  # that show how far fine-tuning has drawn the other examples together
NO_DIRECTION = 3.0  # what stands for the angle of a blank row, where others' chords are at most 2
_LARGEST = 1e15  # whose square, summed over the features, is still finite in single precision


@dataclass(frozen=True, eq=False)
class Summary:
    """What a reference knows of its m examples once it holds only k means of them.

    Attributes
    ----------
    remoteness : (1 or 2, m) each example's distance from the means of other examples, and for wide features its angle.
    members : (k,) the position in the record of one example in each mean, which tells its class.
    matches : (m,) the first mean that equals each example, or -1. One does where five examples or more are equal.
    marginals : how each feature is spread, unless they are sparse.
    """

    remoteness: Array
    members: Array
    matches: Array
    marginals: Marginals | None


@dataclass(frozen=True, eq=False)
class StandIns:
    """Ordinary rows of a pool, which take the place of m examples that were chosen for being unusual.

    Attributes
    ----------
    sums : (m,) the summed signs of novelty of a row of each example's class.
    marginals : how each feature is spread among such rows, unless they are sparse.
    """

    sums: Array
    marginals: Marginals | None


@dataclass(frozen=True, eq=False)
class Reference:
    """The examples at these `positions` (m,) in the held-out record, with their scaled features as `points` (m, d).

    The large classes are sampled. There are no points if new rows cannot be compared with them, as with a precomputed
    kernel. Fine-tuning draws its own examples together, so only those of the mask `spared` (m,) lie as new rows do.

    A reference that has a `summary` holds no example. Its points (k, d) are the means of the examples' clusters.
    One of an earlier release does not `allow_for_size`, so that its novelty stays what it was.
    """

    positions: Array
    points: Any = None
    summary: Summary | None = None
    spared: Array | None = None
    stand_ins: StandIns | None = None
    allow_for_size: bool = True

    @classmethod
    def of(cls, held_out: HeldOutScores) -> "Reference":
        """Return the reference that goes with the record of these `held_out` scores."""
        kept = recorded(held_out)
        examples = held_out.examples
        if examples is None or examples.points is None:
            return cls(capped_sample(held_out.labels[kept], _MOST_ROWS, FEWEST_SHARING))
        most = min(_MOST_ROWS, _MOST_ENTRIES // entries_per_row(examples.points))
        positions = capped_sample(held_out.labels[kept], most, FEWEST_SHARING)
        rows = examples.positions[kept[positions]]
        spared = None if examples.spared is None else examples.spared[rows]
        if spared is not None and spared.sum() < _FEWEST_SPARED:
            return cls(positions)
        return cls(positions, in_single_precision(examples.points[rows]), spared=spared)

    @property
    def marginals(self) -> Marginals | None:
        """How each feature is spread among ordinary rows, if the points do not show that."""
        source = self.stand_ins or self.summary
        return None if source is None else source.marginals


def entries_per_row(X: Any) -> int:
    """Return how many numbers a typical row of the dense or sparse `X` (n, d) holds."""
    return X.nnz // X.shape[0] + 1 if sparse.issparse(X) else X.shape[1]


def are_blank(points: Any, origin: Any) -> Array:
    """Return a mask (n,) of the `points` (n, d) whose features are all 0, which puts them at the `origin` (1, d)."""
    if sparse.issparse(points):  # they were never centred
        return squared_norms(points) == 0
    return (points == in_single_precision(origin)).all(axis=1)


def in_single_precision(points: Any) -> Any:
    """Return dense or sparse `points` (n, d) as a reference holds them, so that equal values compare as equal."""
    if not sparse.issparse(points):
        return np.clip(points, -_LARGEST, _LARGEST).astype(np.float32)
    points = sparse.csr_array(points, copy=True)
    points.data = in_single_precision(points.data)
    return points
