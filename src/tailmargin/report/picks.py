"""Which setting the prediction picks, beside the one that the test data picks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from tailmargin.report.comparison import Group

ORACLE = "oracle: the best worst class, picked on test data, so its error is optimistic."
HEAD_ONLY = "initial features: the prediction is for a linear head on the network's features before fine-tuning."


@dataclass(frozen=True, eq=False)
class Picks:
    """Among settings on the same data. `predicted` is None if the predictions are missing or cannot choose."""

    oracle: "Group"
    predicted: "Group | None"

    @classmethod
    def among(cls, groups: list["Group"]) -> "Picks":
        oracle = min(groups, key=lambda group: group.mean("test", "worst_class_error"))
        worst = np.array([group.mean("theory", "worst_class_error") for group in groups])
        chooses = len(np.unique(worst[~np.isnan(worst)])) > 1
        return cls(oracle, groups[int(np.nanargmin(worst))] if chooses else None)
