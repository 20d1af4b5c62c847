"""The best feasible predictor and the best lower bound found so far, whichever method found them."""

import math

import numpy as np

from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor


class Certificate:
    """The best predictor, `coef` (c, N) and `bias` (c,), with its `objective` and a lower `bound` on the optimum.

    Candidates are checked against the kernel in double precision, so `gap` holds however they were computed.
    """

    def __init__(self, kernel: KernelFactor, constraints: Constraints, rho: float, tol: float) -> None:
        self.kernel = kernel
        self.constraints = constraints
        self.rho = rho
        self.tol = tol
        self.coef = np.zeros(constraints.shape)
        self.bias = np.zeros(constraints.shape[0])
        self.objective = math.inf
        self.bound = 0.0
        self.dual = np.zeros(constraints.shape)  # the coefficients of the multipliers behind `bound`
        self.iterations = 0
        self.lost_in_rounding = False  # whether a predictor was refused because its margin was within rounding error

    @property
    def gap(self) -> float:
        """The duality gap, relative to the objective."""
        return max(0.0, 1 - self.bound / self.objective)

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol

    def norm(self, coef: Array, bias: Array, products: Array) -> float:
        """Return `‖W‖² + rho ‖b‖²`, given `products = coef @ K`."""
        # Without a bias `rho` is infinite, and its product with zero would be NaN.
        bias_term = self.rho * (bias @ bias) if bias.any() else 0.0
        return float((coef * products).sum() + bias_term)

    def offer_predictor(self, coef: Array, bias: Array, products: Array | None = None) -> None:
        """Scale a predictor until its tightest constraint is just met, and keep it if it is the best so far.

        It is refused if its margin rests on differences near the kernel's precision. `products` is `coef @ K`.
        """
        if products is None:
            products = self.kernel.apply(coef)
        ratios = self.constraints.ratios(products + bias[:, None]).min(axis=0)
        if ratios.min() <= 0:
            return
        # The sensitivity is how far each ratio moves if the kernel's entries have random relative errors of about 1.
        diagonal = self.kernel.diagonal
        class_scales = np.sqrt(np.einsum("kn,kn,n->k", coef, coef, diagonal)) / self.constraints.temperatures[:, 0]
        sensitivity = class_scales.max() * np.sqrt(diagonal) / self.constraints.margins
        if (self.kernel.precision * sensitivity > 0.1 * ratios).any():
            self.lost_in_rounding = True
            return
        smallest_ratio = float((ratios - np.finfo(float).eps * sensitivity).min())
        if smallest_ratio > 0:
            objective = self.norm(coef, bias, products) / smallest_ratio**2
            if 0 < objective < self.objective:
                self.coef = coef / smallest_ratio
                self.bias = bias / smallest_ratio
                self.objective = objective

    def offer_multipliers(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Raise the bound by weak duality, and return the `coef`, `bias` and `coef @ K` of the `multipliers` (c, N)."""
        coef = self.constraints.coef(multipliers)
        bias = coef.sum(axis=1) / self.rho
        products = self.kernel.apply(coef)
        self.offer_bound(multipliers, self.norm(coef, bias, products))
        return coef, bias, products

    def offer_bound(self, multipliers: Array, norm: float) -> None:
        """Keep the dual objective at the best multiple of `multipliers`, if it is the highest bound so far.

        `norm` is `‖W‖² + rho ‖b‖²` of the multipliers' own predictor.
        """
        linear_term = float((multipliers * self.constraints.margins).sum())
        if norm > 0:
            bound = linear_term**2 / norm
            if bound > self.bound:
                self.bound = bound
                self.dual = self.constraints.coef(multipliers) * (linear_term / norm)
