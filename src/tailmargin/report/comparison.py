"""What a set of runs varied, and its errors averaged over seeds."""

import json
import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.errors import OBJECTIVES
from tailmargin.report.groups import HEAD_ONLY, ORACLE, Group, Picks
from tailmargin.report.runs import Run
from tailmargin.runs.config import is_bookkeeping, is_on_mixture
from tailmargin.runs.results import CLASS_MEANS, INITIAL_FEATURES

_IGNORED = ("seed", "dataset.seed")
_STRENGTHS = ("loss.gamma", "loss.tau")


def shown(value: Any) -> str:
    """Return a setting's value as the text that tables and labels show."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def as_number(value: Any) -> float | None:
    """Return a setting's value as a float, or None if it is not a number. Infinity is stored as "inf"."""
    if value == "inf" or (isinstance(value, int | float) and not isinstance(value, bool)):
        return float(value)
    return None


class Comparison:
    """A set of runs, in sorted `groups` that differ in the `varied` keys. The runs of a group differ in their seeds."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs = _with_theories_apart(runs)
        self.varied = _varied(runs)
        members = defaultdict(list)
        for run in runs:
            values = tuple(shown(run.settings.get(key)) for key in self.varied)
            members[values].append(run)
        groups = []
        for group_runs in members.values():
            settings = {key: group_runs[0].settings.get(key) for key in self.varied}
            groups.append(Group(settings, group_runs))
        self.groups = sorted(groups, key=lambda group: [_sort_key(value) for value in group.settings.values()])

    @cached_property
    def axis(self) -> str | None:
        """The numeric setting to plot against, which is the one with the most values. A strength wins a tie."""

        def values(key: str) -> set[str]:
            return {shown(group.settings[key]) for group in self.groups}

        numeric = [
            key for key in self.varied if all(as_number(group.settings[key]) is not None for group in self.groups)
        ]
        return max(numeric, key=lambda key: (len(values(key)), key in _STRENGTHS), default=None)

    @cached_property
    def picks(self) -> list[Picks]:
        """The best groups on each dataset that has several, since errors on different data cannot be compared."""
        by_dataset = defaultdict(list)
        for group in self.groups:
            dataset = tuple(shown(value) for key, value in group.settings.items() if key.startswith("dataset"))
            by_dataset[dataset].append(group)
        return [Picks.among(groups) for groups in by_dataset.values() if len(groups) > 1]

    def remarks(self) -> list[str]:
        """Return lines that say what the prediction picks, what that costs, and what the table's notes mean."""
        lines = []
        for picks in self.picks:
            if picks.predicted is None:
                continue
            picked_error = picks.predicted.mean("test", "worst_class_error")
            if picks.oracle is picks.predicted:
                oracle = "agrees"
            else:
                oracle_error = picks.oracle.mean("test", "worst_class_error")
                oracle = f"picks {self.label(picks.oracle)}, with {oracle_error:.3f}"
            lines.append(
                f"The prediction picks {self.label(picks.predicted)}, whose worst class measured {picked_error:.3f}. "
                f"The oracle {oracle}."
            )
        if self.picks:
            lines.append(ORACLE)
        if any(group.head_only for group in self.groups):
            lines.append(HEAD_ONLY)
        return lines

    @cached_property
    def expectations(self) -> list[str]:
        """The sections that stand beside the measurement in a table."""
        held = {name for run in self.runs for name in run.results.sections()}
        return ["theory", *(name for name in ("paper", "estimate") if name in held)]

    def label(self, group: Group, without: str | None = None) -> str:
        """Return the varied settings of `group` as text, except the key `without`. If none is left, name its loss."""
        pairs = [
            f"{key}={shown(value)}" for key, value in group.settings.items() if key != without and value is not None
        ]
        return ", ".join(pairs) or f"loss={group.runs[0].settings.get('loss')}"

    def series(self) -> dict[str, list[Group]]:
        """Return the series by their labels. Each is a list of groups that differ only along the axis, in its order."""
        series = defaultdict(list)
        for group in self.groups:
            series[self.label(group, self.axis)].append(group)
        return dict(series)

    def positions(self) -> dict[str, float]:
        """Return where each value of the axis is drawn: at itself, or evenly spaced if one value is infinite."""
        values = sorted({float(group.settings[self.axis]) for group in self.groups}) if self.axis else []
        finite = all(map(math.isfinite, values))
        return {shown(value): value if finite else float(index) for index, value in enumerate(values)}

    def x(self, groups: list[Group]) -> list[float]:
        """Return the position of each of `groups` on the axis, or its index among all groups if there is no axis."""
        if self.axis is None:
            return [float(self.groups.index(group)) for group in groups]
        positions = self.positions()
        return [positions[shown(float(group.settings[self.axis]))] for group in groups]

    def lines(self) -> dict[str, dict[str, tuple[list[float], list[float]]]]:
        """Return, for each metric, the x and y of named lines of measured and predicted means.

        A line with a missing value is left out.
        """
        lines: dict[str, dict[str, tuple[list[float], list[float]]]] = {metric: {} for metric in OBJECTIVES}
        for label, groups in self.series().items():
            theory_kind = "theory, initial features" if groups[0].head_only else "theory"
            for section, kind in (("test", "measured"), ("theory", theory_kind), ("paper", "paper")):
                for metric in OBJECTIVES:
                    means = [group.mean(section, metric) for group in groups]
                    if np.isfinite(means).all():
                        lines[metric][f"{label} ({kind})"] = (self.x(groups), means)
        return lines

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """Return the header and rows of the table for programs, with every number and one row for each group."""
        header = [*self.varied, "runs"]
        for metric in OBJECTIVES:
            header += [f"test/{metric}", f"test/{metric}_std"]
            header += [f"{section}/{metric}" for section in self.expectations]
        header += ["note", "pick"]
        rows = []
        for group in self.groups:
            row: list[Any] = [*map(shown, group.settings.values()), len(group.runs)]
            for metric in OBJECTIVES:
                row += [group.mean("test", metric), group.deviation(metric)]
                row += [group.mean(section, metric) for section in self.expectations]
            row += [self.note(group), self.pick(group)]
            rows.append(row)
        return header, rows

    def note(self, group: Group) -> str:
        """Return the caveats that apply to `group`, joined by commas."""
        notes = {
            "oracle": any(group is picks.oracle for picks in self.picks),
            "not converged": any(run.results.stopped_short for run in group.runs),
            INITIAL_FEATURES: group.head_only,
            "class means": CLASS_MEANS in group.sources,
        }
        return ", ".join(note for note, applies in notes.items() if applies)

    def pick(self, group: Group) -> str:
        """Return the text that marks `group` as the prediction's pick, or an empty string if it is not."""
        is_picked = any(group is picks.predicted for picks in self.picks)
        return "prediction's pick" if is_picked else ""


def _with_theories_apart(runs: list[Run]) -> list[Run]:
    """Return the runs, with the paper's predictions as `paper` alone if any other on the mixture has a better one."""
    theories = [run.settings.get("theory") if is_on_mixture(run.results.config) else None for run in runs]
    if "auto" not in theories:
        return runs

    def moved(run: Run) -> Run:
        results = replace(run.results, paper=run.results.theory, theory=None, limit=None)
        return replace(run, results=results, typed=run.typed | {"theory"})

    return [run if theory in ("auto", None) else moved(run) for run, theory in zip(runs, theories)]


def _sort_key(value: Any) -> tuple[float, str]:
    """Return a key that sorts numbers by size, and other values after them by their text."""
    number = as_number(value)
    return (math.inf if number is None else number), shown(value)


def _varied(runs: list[Run]) -> list[str]:
    """Return the keys that tell the runs apart. A default that follows from the other keys is left out."""
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    keys = [key for key in keys if key not in _IGNORED and not key.endswith(".name") and not is_bookkeeping(key)]
    columns = {key: [shown(run.settings.get(key)) for run in runs] for key in keys}
    leading = ["dataset", "loss", "backbone", "encoder", "solver"]
    typed = frozenset[str]().union(*(run.typed for run in runs))
    varied: list[str] = []
    for key in sorted(keys, key=lambda key: leading.index(key) if key in leading else len(leading)):
        chosen = [columns[other] for other in varied]
        groups_without_key = len(set(zip(*chosen)))
        groups_with_key = len(set(zip(columns[key], *chosen)))
        follows_from_others = groups_with_key == groups_without_key
        if len(set(columns[key])) > 1 and (key in typed or not follows_from_others):
            varied.append(key)
    return varied
