"""One solve of a margin problem, as each solver method receives it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.certificate import Certificate
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.fit import MarginFit

Progress = Callable[[str], None]

_KEPT_SOLUTIONS = 3
_MOST_EXTRAPOLATION = 8  # the largest total weight of a mix of earlier solutions that is still a good guess


def no_progress(detail: str) -> None:
    """Show nothing. It stands in for a `Progress` where nobody is watching."""


class WarmStarts:
    """The last few solutions on one kernel, from which the next one is guessed."""

    def __init__(self) -> None:
        self._earlier: list[tuple[float, Array, Array]] = []

    def remember(self, rho: float, parameters: Array, solution: Array) -> None:
        """Keep the `solution` (2, c, N), which is the scores and coefficients for these margins and temperatures."""
        self._earlier = [*self._earlier, (rho, parameters, solution)][-_KEPT_SOLUTIONS:]

    def guess(self, rho: float, parameters: Array) -> Array | None:
        """Return likely scores and coefficients (2, c, N), or None if no earlier solution is near enough.

        The solution is piecewise linear in the margins, so earlier ones are mixed as their parameters mix to these.
        """
        earlier = [(known, solution) for known_rho, known, solution in self._earlier if known_rho == rho]
        for start in range(len(earlier)):
            known, solutions = map(np.array, zip(*earlier[start:]))
            mix = np.linalg.lstsq(known.T, parameters, rcond=1e-4)[0]
            if np.abs(mix).sum() < _MOST_EXTRAPOLATION:
                return np.einsum("m,mskn->skn", mix, solutions)
        return None


@dataclass(kw_only=True, eq=False)
class Task:
    """What to solve, and how well. `labels` (N,) are class indices, and `tol` is a relative duality gap."""

    labels: Array
    adjustment: Adjustment
    rho: float
    tol: float
    max_iter: int


@dataclass(kw_only=True, eq=False)
class FeatureTask(Task):
    """A problem on dense or sparse `features` (N, r), with one of `ridges` (N,) for each example."""

    features: Any
    ridges: Array
    progress: Progress = no_progress


@dataclass(kw_only=True, eq=False)
class KernelTask(Task):
    """A problem on a kernel matrix. The methods that are tried on it hand on their progress in `certificate`.

    With `allows_slack`, the predictor may miss a constraint in `K + ridge·I`, and its objective then pays for that.
    `last_coef` (c, N) is where the last iterative method stopped.
    """

    kernel: KernelFactor
    warm_starts: WarmStarts | None = None
    allows_slack: bool = False
    last_coef: Array | None = None

    @cached_property
    def _units(self) -> tuple[float, float]:
        """The largest margin and the temperatures' geometric mean, which the methods work in multiples of."""
        return self.adjustment.margins.max(), math.exp(np.log(self.adjustment.temperatures).mean())

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        margin_unit, temperature_unit = self._units
        return self.adjustment.margins / margin_unit, self.adjustment.temperatures / temperature_unit

    @cached_property
    def certificate(self) -> Certificate:
        return Certificate(self.kernel, Constraints(self.labels, *self._scaled), self.rho, self.tol)

    @cached_property
    def guess(self) -> Array | None:
        """Likely scores and coefficients (2, c, N) from earlier solves, or None."""
        if self.warm_starts is None:
            return None
        return self.warm_starts.guess(self.rho, np.append(*self._scaled))

    def remember(self, scores: Array, coef: Array) -> None:
        """Offer a solution's scores and coefficients (c, N) as a warm start for later solves."""
        if self.warm_starts is not None:
            self.warm_starts.remember(self.rho, np.append(*self._scaled), np.stack([scores, coef]))

    def best_fit(self) -> MarginFit | None:
        """Return the best predictor that any method has found, in the adjustment's own units, or None."""
        best = self.certificate
        if math.isinf(best.objective):
            return None
        unit = math.prod(self._units)
        coef = np.ascontiguousarray(best.coef.T) * unit
        bias = best.bias * unit
        coef.flags.writeable = bias.flags.writeable = False
        objective = float(best.objective * unit**2)
        return MarginFit(coef, bias, objective, best.gap, best.converged, best.iterations, best.dual.T * unit)
