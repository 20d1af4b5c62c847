"""Choose the strength, the kernel width and the ridge by held-out scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.folds import group_counts, group_folds
from tailmargin.auto.offsets import ExpectedCost, cost_of
from tailmargin.checks import Array
from tailmargin.margin.features import Solution
from tailmargin.margin.problems import MarginProblem, Progress
from tailmargin.margin.repeats import distinct
from tailmargin.theory.estimate import EstimatedErrors, HeldOut

_GAIN = 0.03  # the share of the expected cost that a change must save, since small savings are mostly noise
_FLATTERY = 0.05  # spreads by which choosing the offsets on held-out scores improves those scores' leads


@dataclass(frozen=True)
class Setting:
    """`softness` is the ridge as a share of the kernel's spread. `width` is None unless the kernel is RBF."""

    method: str
    gamma: float
    width: float | None
    softness: float


def describe(settings: dict[str, Any]) -> str:
    parts = [f"{key} {settings[key]:.3g}" for key in ("gamma", "width", "ridge") if settings[key] is not None]
    parts += [f"a kernel of rank {settings['rank']:,}"] if settings.get("rank") else []
    parts += [f"{settings['trees']:.0%} trees"] if settings.get("trees") else []
    return f"{settings['method']} with {', '.join(parts)}"


@dataclass(frozen=True, eq=False)
class Verdict:
    """What held-out scores say of a model. Its `offsets` are chosen by them, unless they are `given`."""

    held_out: HeldOut
    objective: str
    given: Array | None = None

    @cached_property
    def _expected(self) -> ExpectedCost | None:
        chooses = self.given is None and not self.held_out.unknown
        return ExpectedCost(self.held_out.scores, self.held_out.labels, self.objective) if chooses else None

    @cached_property
    def offsets(self) -> Array:
        if self._expected is not None:
            return self._expected.best_offsets()
        return np.zeros(len(self.held_out.counts)) if self.given is None else self.given

    @property
    def hopeless(self) -> Array:
        return np.flatnonzero([] if self._expected is None else self._expected.hopeless)

    @cached_property
    def errors(self) -> EstimatedErrors:
        return self.held_out.errors(self.offsets, _FLATTERY if self.given is None else 0.0)

    def beats(self, other: "Verdict") -> bool:
        return cost_of(self.errors, self.objective) < cost_of(other.errors, self.objective) * (1 - _GAIN)


def held_out(
    problem: MarginProblem,
    solution: Solution,
    adjustment: Adjustment,
    rho: float,
    first: Array | None = None,
    groups: Array | None = None,
    seed: int = 0,
) -> HeldOut:
    """By the cavity where it applies, and else by folds. Copies of a row, which `first` marks, count once."""
    labels = problem.labels
    first = np.arange(len(labels)) if first is None else first
    kept = slice(None) if distinct(first).all() else distinct(first)
    if groups is None and problem.has_cavity(solution):
        return HeldOut(problem.leave_one_out(solution, adjustment.temperatures, rho, first)[kept], labels[kept])
    units = np.unique(first if groups is None else groups, return_inverse=True)[1]
    folds = group_folds(labels, units, seed)
    if folds.max() < 0:
        return HeldOut(problem.scores(solution)[kept], labels[kept], independent=np.ones(labels.max() + 1))
    scores = problem.by_folds(folds, [adjustment] * (folds.max() + 1), rho)
    return from_folds(scores, labels, folds, units, kept)


def from_folds(scores: Array, labels: Array, folds: Array, groups: Array, kept: Array | slice) -> HeldOut:
    """Of the rows `kept`. Nothing is known of a class that no fold left out."""
    independent = np.where(np.bincount(labels, folds >= 0) > 0, group_counts(labels, groups), 1)
    # Folds train on four fifths of the data, so the model does a little better than they do.
    return HeldOut(scores[kept], labels[kept], 0.05, independent)


def search(
    judge: Callable[[Setting], Verdict], start: Setting, ladders: dict[str, list[list[Any]]], progress: Progress
) -> Setting:
    """Try one change at a time, and keep those that clearly help.

    A field's ladders each lead away from the start. One is left at the first rung that does not help, and once one has
    helped the others are not tried.
    """
    best, verdict = start, None
    for field, choices in ladders.items():
        before = best
        for ladder in choices:
            for value in ladder if best is before else ():
                progress(f"trying {field} {value:.3g}")
                verdict = verdict or judge(best)
                if not (offered := judge(replace(best, **{field: value}))).beats(verdict):
                    break
                best, verdict = replace(best, **{field: value}), offered
    return best
