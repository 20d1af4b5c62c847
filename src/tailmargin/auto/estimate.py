"""Each class's expected error with an interval, from held-out scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from tailmargin.auto.evidence import Evidence, probit
from tailmargin.checks import Array
from tailmargin.errors import Errors

_SMOOTHING = 0.8
_PRIOR = 5.0
_LEARNING = 0.07  # folds train on four fifths of the data, so the model does a little better
_MOST_EVIDENCE = 120  # examples; the folds are not the model, and no sample size removes that


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedErrors(Errors):
    """`interval[k]` holds the ends of a 90% interval for the error of class `k`."""

    interval: Array

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "interval": self.interval.tolist()}


def estimate_errors(scores: Array, labels: Array, offsets: Array) -> EstimatedErrors:
    """`scores` are held out. A class of one example cannot be, so its interval is all of 0 to 1."""
    counts = np.bincount(labels)
    c = len(counts)
    if counts.max() == 1:
        return EstimatedErrors(np.full((c, c), 1 / c), counts, np.tile([0.0, 1.0], (c, 1)))
    evidence = Evidence(scores, labels, _SMOOTHING)
    confusion, _ = evidence.confusion(offsets / evidence.unit)
    errors = ndtr(probit(1 - np.diag(confusion)) - evidence.luck(_PRIOR))
    errors -= _LEARNING * errors * (1 - errors)
    mistakes = (confusion + 1e-12) * (1 - np.eye(c))
    confusion = np.diag(1 - errors) + mistakes * (errors / mistakes.sum(axis=1))[:, None]
    interval = _wilson(errors, 1 / (1 / (counts + 1) + 1 / _MOST_EVIDENCE))
    interval[counts == 1] = 0, 1
    return EstimatedErrors(confusion, counts, interval)


def _wilson(share: Array, trials: Array) -> Array:
    """Wilson's 90% interval for a share of successes. It reaches 0 or 1 where less than one trial is in question."""
    weight = ndtri(0.95) ** 2 / trials
    centre, half = share + weight / 2, np.sqrt(weight * (share * (1 - share) + weight / 4))
    low, high = (centre - half) / (1 + weight), (centre + half) / (1 + weight)
    return np.column_stack([np.where(share * trials < 1, 0, low), np.where((1 - share) * trials < 1, 1, high)])
