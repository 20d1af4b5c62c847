"""Runs that differ only in their seeds, and the best of several such groups."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.report.runs import Run
from tailmargin.runs.results import INITIAL_FEATURES, Section

ORACLE = "oracle: the best worst class, picked on test data, so its error is optimistic."
HEAD_ONLY = "initial features: the prediction is for a linear head on the network's features before fine-tuning."


@dataclass(frozen=True, eq=False)
class Group:
    """Runs that differ only in their seeds."""

    settings: dict[str, Any]
    runs: list[Run]

    def sections(self, name: str) -> list[Section]:
        return [section for run in self.runs if (section := run.results.sections().get(name))]

    def values(self, section: str, metric: str) -> Array:
        return np.array([getattr(each, metric) for each in self.sections(section)], dtype=float)

    def mean(self, section: str, metric: str) -> float:
        return float(values.mean()) if len(values := self.values(section, metric)) else math.nan

    def band(self, metric: str) -> Array:
        """The mean ends of the runs' predicted 90% intervals, or NaN if they have none."""
        ends: list[Any] = [section.band(metric) for section in self.sections("theory")]
        return np.mean(ends, axis=0) if ends and all(ends) else np.full(2, math.nan)

    @property
    def sources(self) -> set[str | None]:
        return {section.source for section in self.sections("theory")}

    @property
    def head_only(self) -> bool:
        """Whether the prediction is for a network's initial features, and not for what was trained."""
        return INITIAL_FEATURES in self.sources

    def deviation(self, metric: str) -> float:
        return float(self.values("test", metric).std(ddof=1)) if len(self.runs) > 1 else math.nan


@dataclass(frozen=True, eq=False)
class Picks:
    """Among settings on the same data. `predicted` is None if the predictions are missing or cannot choose."""

    oracle: Group
    predicted: Group | None

    @classmethod
    def among(cls, groups: list[Group]) -> "Picks":
        oracle = min(groups, key=lambda group: group.mean("test", "worst_class_error"))
        worst = np.array([group.mean("theory", "worst_class_error") for group in groups])
        chooses = len(np.unique(worst[~np.isnan(worst)])) > 1
        return cls(oracle, groups[int(np.nanargmin(worst))] if chooses else None)
