"""From features to a tuned predictor."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.search import Choice, Search, Setting, cross_validate, rbf_widths, spread
from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.solver import solve_margin
from tailmargin.theory.estimate import EstimatedErrors, HeldOut
from tailmargin.theory.rules import counts_rule, standard_rule


@dataclass(frozen=True)
class Options:
    """As `TailMarginClassifier` describes them. None is chosen from the data."""

    method: str = "auto"
    tuning: str = "auto"
    kernel: str = "rbf"
    rho: float | None = None
    ridge: float | None = None
    width: float | None = None
    gamma: float = 1.0
    tau: float = 1.0
    objective: str = "worst_class_error"
    seed: int = 0


class Tuning:
    """`points` are features, or the Gram matrix of a precomputed kernel. Everything is computed when first needed."""

    def __init__(self, points: Array, labels: Array, options: Options) -> None:
        self.points, self.labels, self.options = points, labels, options
        self.gram = lru_cache(maxsize=1)(
            lambda width: points if options.kernel == "precomputed" else Kernel(points, width).train()
        )

    @cached_property
    def widths(self) -> tuple[float | None, ...]:
        if self.options.kernel == "rbf" and self.options.width is None:
            return rbf_widths(median_distance(self.points))
        return (self.options.width if self.options.kernel == "rbf" else None,)

    @cached_property
    def rho(self) -> float:
        return self.options.rho or 1 / (float(np.diag(self.gram(self.widths[0])).mean()) or 1.0)

    @cached_property
    def choice(self) -> Choice:
        options, labels = self.options, self.labels
        if options.tuning == "auto":
            return Search(
                self.gram, self.widths, labels, options.method, options.ridge, self.rho, options.objective, options.seed
            ).run()
        method, K = "ma" if options.method == "auto" else options.method, self.gram(self.widths[0])
        ridge = 0.03 * spread(K) if options.ridge is None else options.ridge
        rules = {"theory": counts_rule, "standard": standard_rule}
        rule = partial(rules[options.tuning], method=method, gamma=options.gamma, tau=options.tau)
        scores = cross_validate(KernelFactor(K, ridge), labels, rule, self.rho, options.seed)
        setting = Setting(method, options.gamma, self.widths[0], ridge / spread(K))
        return Choice(setting, ridge, rule(np.bincount(labels)), scores, np.nan)

    @property
    def adjustment(self) -> Adjustment:
        return self.choice.adjustment

    @property
    def settings(self) -> dict[str, Any]:
        return self.choice.to_dict()

    @cached_property
    def held_out(self) -> HeldOut:
        # Folds train on four fifths of the data. Tuning on their scores flatters them by about as much as that costs.
        return HeldOut(self.choice.scores, self.labels, 0.0 if self.options.tuning == "auto" else 0.05)

    @cached_property
    def errors(self) -> EstimatedErrors:
        return self.held_out.errors(self.adjustment.offsets)

    def predictor(self) -> tuple[Kernel | None, Array, Array]:
        """The kernel if it is RBF, the weights on its values or on the features, and the bias less the offsets."""
        width = self.choice.setting.width
        fit = solve_margin(self.gram(width), self.labels, self.adjustment, self.rho, self.choice.ridge)
        weights = matmul(self.points.T, fit.coef) if self.options.kernel == "linear" else fit.coef
        return None if width is None else Kernel(self.points, width), weights, fit.bias - self.adjustment.offsets

    def scores_of_the_rest(self, kept: Array) -> Array:
        """Train on the rows `kept` with the chosen settings, and score the others."""
        setting, K = self.choice.setting, self.gram(self.choice.setting.width)
        adjustment = standard_rule(np.bincount(self.labels[kept]), setting.method, setting.gamma, tau=0.0)
        fit = solve_margin(K[np.ix_(kept, kept)], self.labels[kept], adjustment, self.rho, self.choice.ridge, tol=1e-3)
        return matmul(K[np.ix_(~kept, kept)], fit.coef) + fit.bias
