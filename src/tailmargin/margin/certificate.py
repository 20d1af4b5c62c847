"""The best feasible predictor and the best lower bound found so far, whichever method found them."""

import math

import numpy as np

from tailmargin.checks import Array
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor


class Certificate:
    """Candidates are checked against the kernel in double precision, so `gap` holds however they were computed."""

    def __init__(self, kernel: KernelFactor, constraints: Constraints, rho: float, tol: float) -> None:
        self.kernel, self.constraints, self.rho, self.tol = kernel, constraints, rho, tol
        self.coef, self.bias = np.zeros(constraints.shape), np.zeros(constraints.shape[0])
        self.objective, self.bound = math.inf, 0.0
        self.dual = np.zeros(constraints.shape)  # the coefficients of the multipliers behind `bound`
        self.iterations = 0
        self.lost_in_rounding = False  # whether a predictor was refused for that

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.objective)

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol

    def norm(self, coef: Array, bias: Array, products: Array) -> float:
        """`‖W‖² + rho ‖b‖²`, given `products = coef @ K`."""
        return float((coef * products).sum() + (self.rho * (bias @ bias) if bias.any() else 0.0))

    def offer_predictor(self, coef: Array, bias: Array, products: Array | None = None) -> None:
        """Scale a predictor until its tightest constraint is just met, and keep it if it is the best so far.

        A margin that rests on differences near the kernel's precision is no margin.
        """
        products = self.kernel.apply(coef) if products is None else products
        ratios = self.constraints.ratios(products + bias[:, None]).min(axis=0)
        if ratios.min() <= 0:
            return
        # How far each margin moves if the kernel's entries are off by a random share of about 1.
        sizes = np.sqrt(np.einsum("kn,kn,n->k", coef, coef, self.kernel.diagonal)) / self.constraints.temperatures[:, 0]
        sensitivity = sizes.max() * np.sqrt(self.kernel.diagonal) / self.constraints.margins
        if (self.kernel.precision * sensitivity > 0.1 * ratios).any():
            self.lost_in_rounding = True
            return
        reached = float((ratios - np.finfo(float).eps * sensitivity).min())
        if reached > 0 and 0 < (objective := self.norm(coef, bias, products) / reached**2) < self.objective:
            self.coef, self.bias, self.objective = coef / reached, bias / reached, objective

    def offer_multipliers(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Raise the bound by weak duality. Returns the multipliers' own `coef`, `bias` and `coef @ K`."""
        coef = self.constraints.coef(multipliers)
        bias, products = coef.sum(axis=1) / self.rho, self.kernel.apply(coef)
        self.offer_bound(multipliers, self.norm(coef, bias, products))
        return coef, bias, products

    def offer_bound(self, multipliers: Array, norm: float) -> None:
        mass = float((multipliers * self.constraints.margins).sum())
        if norm > 0 and mass**2 / norm > self.bound:
            self.bound, self.dual = mass**2 / norm, self.constraints.coef(multipliers) * (mass / norm)
