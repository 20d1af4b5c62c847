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
    """The base of the step rules, which certifies a lower bound on the margin problem.

    Each gradient is a sum of constraint normals, and its mass is the same sum of those constraints' required margins.
    The state keeps `total`, the weighted sum of all gradients so far, and `mass`, the weighted sum of their masses.
    """

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 1.0, "mass": 0.0, "time": 0.0, "curvature": 0.0})
        for parameter, _ in self.parameters_and_rates():
            self.state[parameter] = {"total": torch.zeros_like(parameter)}

    @property
    def scalars(self) -> dict[str, Any]:
        """The rule's scalar state. It is kept in the first parameter group, so that checkpoints hold it."""
        return self.param_groups[0]

    def parameters_and_rates(self) -> Iterator[tuple[Tensor, float]]:
        """Yield each parameter with its rate relative to the weights."""
        for group in self.param_groups:
            for parameter in group["params"]:
                yield parameter, group["lr"]

    def squared_gradient(self) -> float:
        """Return the squared norm of the gradient, with each parameter's part weighted by its rate."""
        return sum(
            rate * float(parameter.grad.square().sum())
            for parameter, rate in self.parameters_and_rates()
            if parameter.grad is not None
        )

    def lower_bound(self) -> float:
        """Return `mass² / ‖total‖²`, which by weak duality is a lower bound on the margin problem's objective."""
        squared_norm = sum(
            rate * float(self.state[parameter]["total"].square().sum())
            for parameter, rate in self.parameters_and_rates()
        )
        return self.scalars["mass"] ** 2 / squared_norm if squared_norm else 0.0

    def _accumulate(self, weight: float, mass: float) -> None:
        """Add the present gradient and its `mass`, both times `weight`, to the sums behind the lower bound."""
        self.scalars["mass"] += weight * mass
        for parameter, _ in self.parameters_and_rates():
            state = self.state[parameter]
            state["total"] = state["total"].to(parameter).add_(parameter.grad, alpha=weight)

    def _descend(self, step_size: float) -> None:
        for parameter, rate in self.parameters_and_rates():
            assert parameter.grad is not None
            parameter.sub_(parameter.grad, alpha=step_size * rate)

    def advance(self, value: float, squared_gradient: float, mass: float, evaluate: Callable[[], float]) -> None:
        """Take one step, given the log-loss `value`, its gradient in `.grad`, and that gradient's size and `mass`.

        `evaluate` returns the log-loss at the parameters as they are when it is called.
        """
        raise NotImplementedError

    def step(self, closure: Callable[[], Any] | None = None, **arguments: Any) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        squared_gradient = self.squared_gradient()
        if squared_gradient > 0:
            with torch.no_grad():
                self.advance(squared_gradient=squared_gradient, **arguments)


class PolyakStep(LogLossStep):
    """The paper's `eta = 0.05·L/‖∇L‖²` (`polyakstep`), which is `0.05/‖∇log L‖²` on the log-loss."""

    def advance(self, value: float, squared_gradient: float, mass: float, evaluate: Callable[[], float]) -> None:
        step_size = 0.05 / squared_gradient
        self._accumulate(step_size, mass)
        self._descend(step_size)


class AcceleratedStep(LogLossStep):
    """Nesterov's method with a backtracked estimate of the curvature.

    The margin gap shrinks as 1/steps², and the local curvature is far below its worst case when margins differ widely.
    Momentum restarts when the loss rises unless `separable`, where the sum of all gradients is needed.

    In the state, `x` is the last accepted point and `value` its log-loss. `v` is the starting point less the weighted
    gradients, and `time` is the sum of their weights. The next gradient is taken between `x` and `v`.
    """

    def __init__(self, groups: list[dict[str, Any]], separable: bool) -> None:
        super().__init__(groups)
        self.separable = separable
        self._restart()

    def _restart(self) -> None:
        """Drop the momentum, and start again from the present parameters."""
        self.scalars["time"] = 0.0
        self.scalars["value"] = math.inf
        for parameter, _ in self.parameters_and_rates():
            self.state[parameter].update(x=parameter.detach().clone(), v=parameter.detach().clone())

    def _next_weight(self) -> float:
        """Return the weight `a` of the next gradient, which solves `curvature·a² = time + a`."""
        curvature = self.scalars["curvature"]
        time = self.scalars["time"]
        return (1 + math.sqrt(1 + 4 * curvature * time)) / (2 * curvature)

    def advance(self, value: float, squared_gradient: float, mass: float, evaluate: Callable[[], float]) -> None:
        scalars = self.scalars
        if not scalars["curvature"]:  # the first step
            scalars["curvature"] = squared_gradient
        self._descend(1 / scalars["curvature"])
        new_value = evaluate()
        sufficient_decrease = squared_gradient / (2 * scalars["curvature"])
        rounding = 1e-13 * (1 + abs(value))
        if new_value <= value - sufficient_decrease + rounding:
            self._accept(new_value, mass)
        else:
            scalars["curvature"] *= 2
        weight = self._next_weight()
        share = weight / (scalars["time"] + weight)
        for parameter, _ in self.parameters_and_rates():
            state = self.state[parameter]
            parameter.copy_(torch.lerp(state["x"].to(parameter), state["v"].to(parameter), share))

    def _accept(self, new_value: float, mass: float) -> None:
        """Keep the step just taken, whose log-loss is `new_value`, and lower the estimate of the curvature."""
        scalars = self.scalars
        weight = self._next_weight()
        self._accumulate(weight, mass)
        for parameter, rate in self.parameters_and_rates():
            state = self.state[parameter]
            state["x"] = parameter.detach().clone()
            state["v"] = state["v"].to(parameter).sub_(parameter.grad, alpha=weight * rate)
        scalars["time"] += weight
        scalars["curvature"] *= 0.98
        if new_value > scalars["value"] and not self.separable:
            self._restart()
        scalars["value"] = new_value


def step_rule(name: str, groups: list[dict[str, Any]], separable: bool) -> LogLossStep:
    """Return the rule that `solver.step` names, for these groups of parameters."""
    return PolyakStep(groups) if name == "polyak" else AcceleratedStep(groups, separable)
