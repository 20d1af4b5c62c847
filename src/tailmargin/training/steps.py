"""Step rules for full-batch descent on the logarithm of the loss, which has the same minimisers and never underflows.

A parameter group's `lr` is its rate relative to the weights: `1/rho` for the bias. Every step stays in the span of the
gradients, so both rules tend to the margin solution.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


class LogLossStep(torch.optim.Optimizer):
    """Keeps `total`, the weighted sum of all gradients, which certifies a lower bound on the margin problem."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 1.0, "mass": 0.0, "time": 0.0, "curvature": 0.0})
        for parameter, _ in self.rated():
            self.state[parameter] = {"total": torch.zeros_like(parameter)}

    @property
    def scalars(self) -> dict[str, Any]:
        """Kept in the first group, so that checkpoints hold them."""
        return self.param_groups[0]

    def rated(self) -> Iterator[tuple[Tensor, float]]:
        return ((parameter, group["lr"]) for group in self.param_groups for parameter in group["params"])

    def squared_gradient(self) -> float:
        return sum(rate * float(p.grad.square().sum()) for p, rate in self.rated() if p.grad is not None)

    def lower_bound(self) -> float:
        """By weak duality: gradients are sums of constraint normals, and `mass` adds up the margins they carry."""
        norm = sum(rate * float(self.state[p]["total"].square().sum()) for p, rate in self.rated())
        return self.scalars["mass"] ** 2 / norm if norm else 0.0

    def _record(self, size: float, mass: float) -> None:
        self.scalars["mass"] += size * mass
        for parameter, _ in self.rated():
            self.state[parameter]["total"] = (
                self.state[parameter]["total"].to(parameter).add_(parameter.grad, alpha=size)
            )

    def _move(self, size: float) -> None:
        for parameter, rate in self.rated():
            assert parameter.grad is not None
            parameter.sub_(parameter.grad, alpha=size * rate)

    def advance(self, value: float, mass: float, evaluate: Callable[[], float]) -> None:
        """One step, given the log-loss, its gradient in `.grad`, and a way to evaluate it elsewhere."""
        raise NotImplementedError

    def step(self, closure: Callable[[], Any] | None = None, **arguments: Any) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        if self.squared_gradient() > 0:
            with torch.no_grad():
                self.advance(**arguments)


class PolyakStep(LogLossStep):
    """The paper's `eta = 0.05·L/‖∇L‖²` (`polyakstep`), which is `0.05/‖∇log L‖²` on the log-loss."""

    def advance(self, value: float, mass: float, evaluate: Callable[[], float]) -> None:
        size = 0.05 / self.squared_gradient()
        self._record(size, mass)
        self._move(size)


class AcceleratedStep(LogLossStep):
    """Nesterov's method with a backtracked estimate of the curvature.

    The margin gap shrinks as 1/steps², and the local curvature is far below its worst case when margins differ widely.
    Momentum restarts when the loss rises unless `separable`, where the sum of all gradients is needed.
    """

    def __init__(self, groups: list[dict[str, Any]], separable: bool) -> None:
        super().__init__(groups)
        self.separable = separable
        self._restart()

    def _restart(self) -> None:
        self.scalars["time"], self.scalars["value"] = 0.0, math.inf
        for parameter, _ in self.rated():
            self.state[parameter].update(x=parameter.detach().clone(), v=parameter.detach().clone())

    def _weight(self) -> float:
        curvature, time = self.scalars["curvature"], self.scalars["time"]
        return (1 + math.sqrt(1 + 4 * curvature * time)) / (2 * curvature)

    def advance(self, value: float, mass: float, evaluate: Callable[[], float]) -> None:
        scalars, squared = self.scalars, self.squared_gradient()
        scalars["curvature"] = scalars["curvature"] or squared
        self._move(1 / scalars["curvature"])
        reached = evaluate()
        if reached <= value - squared / (2 * scalars["curvature"]) + 1e-13 * (1 + abs(value)):
            weight = self._weight()
            self._record(weight, mass)
            for parameter, rate in self.rated():
                state = self.state[parameter]
                state["x"] = parameter.detach().clone()
                state["v"] = state["v"].to(parameter).sub_(parameter.grad, alpha=weight * rate)
            scalars["time"] += weight
            scalars["curvature"] *= 0.98
            if reached > scalars["value"] and not self.separable:
                self._restart()
            scalars["value"] = reached
        else:
            scalars["curvature"] *= 2
        share = self._weight() / (scalars["time"] + self._weight())
        for parameter, _ in self.rated():
            state = self.state[parameter]
            parameter.copy_(torch.lerp(state["x"].to(parameter), state["v"].to(parameter), share))
