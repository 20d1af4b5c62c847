"""Choose the method, its strength, the kernel width and the ridge by cross-validation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.offsets import ExpectedCost
from tailmargin.checks import Array
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.held_out import held_out_scores
from tailmargin.theory.rules import WITH_OFFSETS, standard_rule

_FOLDS = 5
_GAIN = 0.04  # the share of the expected cost that a change must save, since small savings are mostly noise


@dataclass(frozen=True)
class Setting:
    """`softness` is the ridge as a share of the kernel's spread. `width` is None unless the kernel is RBF."""

    method: str
    gamma: float
    width: float | None
    softness: float


@dataclass(frozen=True, eq=False)
class Choice:
    """`scores` are the held-out ones, before offsets, and `cost` is the objective expected from them."""

    setting: Setting
    ridge: float
    adjustment: Adjustment
    scores: Array
    cost: float

    def to_dict(self) -> dict[str, Any]:
        setting = self.setting
        return {"method": setting.method, "gamma": setting.gamma, "width": setting.width, "ridge": self.ridge}


def describe(settings: dict[str, Any]) -> str:
    numbers = [f"{key} {settings[key]:.3g}" for key in ("gamma", "width", "ridge") if settings[key] is not None]
    return f"{settings['method']} with {', '.join(numbers)}"


def spread(K: Array) -> float:
    """The points' variance in the kernel's feature space."""
    size = float(np.diag(K).mean())
    variance = size - float(K.mean())
    return variance if variance > 1e-9 * size else size or 1.0


def cross_validate(
    kernel: KernelFactor, labels: Array, rule: Callable[[Array], Adjustment], rho: float, seed: int
) -> Array:
    """Held-out scores from stratified folds, or NaN if no class has two examples. `rule` takes class sizes."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(np.bincount(labels)[labels] > 1))
    count, folds = min(_FOLDS, len(order)), np.full(len(labels), -1)
    if not count:
        return np.full((len(labels), len(labels)), np.nan)
    folds[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(order)) % count
    # Sizes are scaled back up, so that the folds' margins are in the units of the final model's.
    adjustments = [rule(np.bincount(labels[folds != fold]) * count / (count - 1)) for fold in range(count)]
    return held_out_scores(kernel, labels, folds, adjustments, rho)


@dataclass(frozen=True, eq=False)
class Search:
    """`kernel` gives the Gram matrix at a width, and should keep the last one.

    `widths` are those to try, the default first. `method` is one of `METHODS`, or auto.
    A `ridge` of None is chosen too.
    """

    kernel: Callable[[float | None], Array]
    widths: tuple[float | None, ...]
    labels: Array
    method: str
    ridge: float | None
    rho: float
    objective: str
    seed: int

    def run(self) -> Choice:
        """Start from the theory's rule, try one change at a time, and keep those that clearly help."""
        method = "ma" if self.method == "auto" else self.method
        gamma = {"ce": 0.0, "la": 0.0, "ma_la": 0.5}.get(method, 1.0)
        best = self._trial(Setting(method, gamma, self.widths[0], 0.3))
        if self.method == "auto" and len(self.labels) > self.labels.max() + 1:
            # With offsets to place the boundaries, margins need only even out the noise, which takes half the strength.
            offered = self._trial(replace(best.setting, method="ma_la", gamma=0.5))
            best = offered if offered.cost < best.cost * (1 + _GAIN) else best
        for field in ("gamma", "width", "softness"):
            for setting in self._neighbours(best.setting, field):
                if (offered := self._trial(setting)).cost < best.cost * (1 - _GAIN):
                    best = offered
        return best

    def _neighbours(self, setting: Setting, field: str) -> Iterator[Setting]:
        if field == "width":
            yield from (replace(setting, width=width) for width in self.widths[1:])
        elif field == "softness" and self.ridge is None:
            yield from (replace(setting, softness=softness) for softness in (3.0, 0.03))
        elif field == "gamma" and setting.method not in ("ce", "la"):
            gammas = (0.25, 0.75) if setting.method == "ma_la" else (0.75, 0.5, 0.25, 0.0, 1.25)
            yield from (replace(setting, gamma=gamma) for gamma in gammas)

    def _trial(self, setting: Setting) -> Choice:
        K, labels = self.kernel(setting.width), self.labels
        ridge = setting.softness * spread(K) if self.ridge is None else self.ridge

        def rule(counts: Array) -> Adjustment:
            return standard_rule(counts, setting.method, setting.gamma, tau=0.0)

        adjustment = rule(np.bincount(labels))
        scores = cross_validate(KernelFactor(K, ridge), labels, rule, self.rho, self.seed)
        if np.isnan(scores).all():
            return Choice(setting, ridge, adjustment, scores, 1.0)
        expected = ExpectedCost(scores, labels, self.objective)
        if setting.method in WITH_OFFSETS:
            adjustment = Adjustment(adjustment.margins, offsets=expected.best_offsets())
        return Choice(setting, ridge, adjustment, scores, expected.at(adjustment.offsets))


def rbf_widths(median_distance: float) -> tuple[float, ...]:
    return median_distance / 2, median_distance, median_distance / 3
