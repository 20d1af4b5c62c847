"""What a set of runs varied, and its errors averaged over seeds."""

import json
import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.errors import OBJECTIVES
from tailmargin.report.groups import HEAD_ONLY, ORACLE, Group, Picks
from tailmargin.report.runs import Run
from tailmargin.runs.config import is_bookkeeping
from tailmargin.runs.results import CLASS_MEANS, INITIAL_FEATURES

_IGNORED = ("seed", "dataset.seed")
_STRENGTHS = ("loss.gamma", "loss.tau")


def shown(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def as_number(value: Any) -> float | None:
    if value == "inf" or (isinstance(value, int | float) and not isinstance(value, bool)):
        return float(value)
    return None


class Comparison:
    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs
        self.varied = _varied(runs)
        members = defaultdict(list)
        for run in runs:
            members[tuple(shown(run.settings.get(key)) for key in self.varied)].append(run)
        groups = [Group({key: same[0].settings.get(key) for key in self.varied}, same) for same in members.values()]
        self.groups = sorted(groups, key=lambda group: [_order(value) for value in group.settings.values()])

    @cached_property
    def axis(self) -> str | None:
        """The numeric setting to plot against: a strength if one was swept, else the one with the most values."""

        def values(key: str) -> set[str]:
            return {shown(group.settings[key]) for group in self.groups}

        numeric = [
            key for key in self.varied if all(as_number(group.settings[key]) is not None for group in self.groups)
        ]
        return max(numeric, key=lambda key: (len(values(key)), key in _STRENGTHS), default=None)

    @cached_property
    def picks(self) -> list[Picks]:
        """One for each dataset that has several settings: errors on different data cannot be compared."""
        rivals = defaultdict(list)
        for group in self.groups:
            rivals[tuple(shown(value) for key, value in group.settings.items() if key.startswith("dataset"))].append(
                group
            )
        return [Picks.among(groups) for groups in rivals.values() if len(groups) > 1]

    def remarks(self) -> list[str]:
        """What the prediction picks and what that costs, and the meaning of the table's notes."""
        lines = []
        for picks in self.picks:
            if picks.predicted is not None:
                ours, best = (group.mean("test", "worst_class_error") for group in (picks.predicted, picks.oracle))
                oracle = (
                    "agrees"
                    if picks.oracle is picks.predicted
                    else f"picks {self.label(picks.oracle)}, with {best:.3f}"
                )
                lines.append(
                    f"The prediction picks {self.label(picks.predicted)}, whose worst class measured {ours:.3f}. "
                    f"The oracle {oracle}."
                )
        return lines + [ORACLE] * bool(self.picks) + [HEAD_ONLY] * any(group.head_only for group in self.groups)

    @cached_property
    def expectations(self) -> list[str]:
        """The sections that stand beside the measurement in a table."""
        return ["theory", "estimate"] if any(run.results.estimate for run in self.runs) else ["theory"]

    def label(self, group: Group, without: str | None = None) -> str:
        pairs = [
            f"{key}={shown(value)}" for key, value in group.settings.items() if key != without and value is not None
        ]
        return ", ".join(pairs) or f"loss={group.runs[0].settings.get('loss')}"

    def series(self) -> dict[str, list[Group]]:
        """Groups that differ only along the axis, in its order."""
        series = defaultdict(list)
        for group in self.groups:
            series[self.label(group, self.axis)].append(group)
        return dict(series)

    def positions(self) -> dict[str, float]:
        """Where each value of the axis is drawn: at itself, or evenly spaced if one is infinite."""
        values = sorted({float(group.settings[self.axis]) for group in self.groups}) if self.axis else []
        finite = all(map(math.isfinite, values))
        return {shown(value): value if finite else float(index) for index, value in enumerate(values)}

    def x(self, groups: list[Group]) -> list[float]:
        if self.axis is None:
            return [float(self.groups.index(group)) for group in groups]
        positions = self.positions()
        return [positions[shown(float(group.settings[self.axis]))] for group in groups]

    def lines(self) -> dict[str, dict[str, tuple[list[float], list[float]]]]:
        """For each metric, named lines of measured and predicted means."""
        return {
            metric: {
                f"{label} ({kind})": (self.x(groups), means)
                for label, groups in self.series().items()
                for section, kind in (
                    ("test", "measured"),
                    ("theory", "theory" + ", initial features" * groups[0].head_only),
                )
                if np.isfinite(means := [group.mean(section, metric) for group in groups]).all()
            }
            for metric in OBJECTIVES
        }

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """Every number, for machines: a header and one row for each setting."""
        columns = [
            name
            for metric in OBJECTIVES
            for name in (f"test/{metric}", f"test/{metric}_std", *(f"{part}/{metric}" for part in self.expectations))
        ]
        rows = [
            [
                *map(shown, group.settings.values()),
                len(group.runs),
                *(
                    value
                    for metric in OBJECTIVES
                    for value in (
                        group.mean("test", metric),
                        group.deviation(metric),
                        *(group.mean(part, metric) for part in self.expectations),
                    )
                ),
                self.note(group),
                self.pick(group),
            ]
            for group in self.groups
        ]
        return [*self.varied, "runs", *columns, "note", "pick"], rows

    def note(self, group: Group) -> str:
        short = any(run.results.solver.get("converged") is False for run in group.runs)
        oracle = any(group is picks.oracle for picks in self.picks)
        notes = {
            "oracle": oracle,
            "not converged": short,
            INITIAL_FEATURES: group.head_only,
            "class means": CLASS_MEANS in group.sources,
        }
        return ", ".join(note for note, applies in notes.items() if applies)

    def pick(self, group: Group) -> str:
        return "prediction's pick" * any(group is picks.predicted for picks in self.picks)


def _order(value: Any) -> tuple[float, str]:
    number = as_number(value)
    return (math.inf if number is None else number), shown(value)


def _varied(runs: list[Run]) -> list[str]:
    """The keys that tell the runs apart. A default that follows from the others is left out."""
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    keys = [key for key in keys if key not in _IGNORED and not key.endswith(".name") and not is_bookkeeping(key)]
    columns = {key: [shown(run.settings.get(key)) for run in runs] for key in keys}
    leading = ["dataset", "loss", "backbone", "encoder", "solver"]
    typed = frozenset[str]().union(*(run.typed for run in runs))
    varied: list[str] = []
    for key in sorted(keys, key=lambda key: leading.index(key) if key in leading else len(leading)):
        known = [columns[other] for other in varied]
        follows = len(set(zip(columns[key], *known))) == len(set(zip(*known)))
        if len(set(columns[key])) > 1 and (key in typed or not follows):
            varied.append(key)
    return varied
