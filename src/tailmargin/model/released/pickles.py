"""Estimators that were pickled before they held a `Model`. `moved.py` leads their pickles to the classes here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.decisions.requirement import CONFIDENCE
from tailmargin.errors import Errors
from tailmargin.geometry.scaling import Scaling
from tailmargin.model.model import Model
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.table import TableReader
from tailmargin.model.scorer import Scorer

# The parameters that an earlier estimator may lack, with the values that it behaved as.
_ADDED_PARAMETERS: dict[str, Any] = {
    **{"rank": "auto", "trees": True, "verbose": False, "with_columns": False},
    "keep_examples": False,  # Its model keeps them in memory, and is saved without.
    **dict.fromkeys(("decimal", "dates", "kinds", "encoder", "text", "image", "image_size", "priors")),
    **{"max_errors": None, "confidence": CONFIDENCE, "costs": None},
}


class PickledScorer:
    """Receives the attributes of an earlier scorer. Format 1 had no `forest` or `temperature`."""

    centre: Array
    scales: Array
    kernel: Any
    weights: Array
    intercept: Array
    forest: Any = None
    temperature: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ErrorsWithInterval(Errors):
    """The `estimated_errors_` of format 1, which hold each class's `interval` (c, 2) itself."""

    interval: Array

    def to_dict(self) -> dict[str, object]:
        return {**super().to_dict(), "interval": self.interval.tolist()}


def upgraded_classifier_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `TailMarginClassifier` of any release as those of today's."""
    state = _ADDED_PARAMETERS | state
    earlier = state.pop("_scorer", None)
    columns = state.pop("_columns", None)
    if earlier is None:  # it is today's, or was never fitted
        return state
    scorer = Scorer(
        scaling=Scaling(earlier.centre, earlier.scales),
        kernel=earlier.kernel,
        weights=earlier.weights,
        bias=earlier.intercept,
        offsets=np.zeros(len(earlier.intercept)),
        forest=earlier.forest,
        temperature=earlier.temperature,
    )
    if columns is None:
        reader: Any = MatrixReader(scorer.feature_count, released=True)
    else:
        reader = TableReader(columns)
    model = Model(reader, scorer, state["classes_"], errors=state["estimated_errors_"], settings_=state["settings_"])
    return state | {"_model": model}
