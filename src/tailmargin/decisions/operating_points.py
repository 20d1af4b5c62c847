"""What flagging one class above each threshold would catch, and at what price."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tailmargin.checks import Array
from tailmargin.held_out.errors import wilson_interval

if TYPE_CHECKING:
    import pandas as pd

_MOST_POINTS = 1000  # that are spaced in each of three ways


@dataclass(frozen=True, eq=False)
class Ranked:
    """Examples with their `probabilities` (n,) of one class, and a mask `is_member` (n,) of that class's own.

    The `weights` (n,) sum to 1, and give the classes the frequencies in question. The members and the others are worth
    so many independent examples as `sizes` says.
    """

    probabilities: Array
    is_member: Array
    weights: Array
    sizes: tuple[float, float]

    @property
    def prevalence(self) -> float:
        return float(self.weights[self.is_member].sum())

    def operating_points(self) -> "pd.DataFrame":
        """Return a row for each threshold, from the lowest.

        Recall and false alarms have Wilson's 90% intervals. The other two take the extremes that those allow.
        """
        import pandas as pd  # which opening a model need not wait for

        thresholds = self._thresholds()
        recall = self._share_flagged(self.is_member, thresholds, self.sizes[0])
        false_alarms = self._share_flagged(~self.is_member, thresholds, self.sizes[1])
        right, wrong = self.prevalence * recall, (1 - self.prevalence) * false_alarms
        measures = {
            "recall": recall,
            "false_alarms": false_alarms,
            "precision": right / np.maximum(right + wrong[[0, 2, 1]], 1e-300),
            "flagged": right + wrong,
        }
        columns = {name: values[0] for name, values in measures.items()}
        for name, (_, low, high) in measures.items():
            columns |= {f"{name}_low": low, f"{name}_high": high}
        return pd.DataFrame({"threshold": thresholds, **columns})

    def _thresholds(self) -> Array:
        """Return all different probabilities, or of very many, those that draw the same curve."""
        every, of_members = np.unique(self.probabilities), np.unique(self.probabilities[self.is_member])
        if len(every) <= 3 * _MOST_POINTS:
            return every
        even = np.linspace(0, 1, _MOST_POINTS)
        near_the_top = every[-np.geomspace(1, len(every), _MOST_POINTS).astype(int)]
        spaced = [np.quantile(each, even, method="nearest") for each in (every, of_members)]
        return np.unique(np.concatenate([near_the_top, *spaced]))

    def _share_flagged(self, rows: Array, thresholds: Array, size: float) -> Array:
        """Return the share of these `rows` that reach each of m `thresholds`, and its interval's ends, as (3, m)."""
        order = np.argsort(-self.probabilities[rows])
        totals = np.r_[0, self.weights[rows][order].cumsum()]
        shares = totals[np.searchsorted(-self.probabilities[rows][order], -thresholds, "right")] / totals[-1]
        return np.vstack([shares, wilson_interval(shares, np.full(len(shares), max(size, 1))).T])
