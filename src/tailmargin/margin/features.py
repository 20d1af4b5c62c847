"""The margin problem on features, with no kernel matrix: time is linear in the rows, and memory follows the rivals.

With a ridge, the problem is to minimise `‖W‖² + rho ‖b‖² + Σ_i distance(z_i, feasible scores)² / ridge_i`. That is
smooth, and its gradient gives multipliers, so every step of L-BFGS has a duality gap. Without a ridge, the same
problem is solved repeatedly with shifted scores, which is the method of multipliers.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import ConvergenceWarning, not_separable
from tailmargin.linalg import blocks, product
from tailmargin.margin.curvature import ClassByClass, Coordinates, Coupled, Spectrum
from tailmargin.sampling import class_means

_BLOCK_ENTRIES = 2**21
_COUPLED_CLASSES, _COUPLED_ROWS = 20, 10_000


@dataclass(frozen=True, eq=False)
class Solution:
    """Scores are the features or the kernel times `weights`, plus `bias`. `dual` (N, c) is sparse. See `MarginFit`."""

    weights: Array
    bias: Array
    dual: Any
    objective: float
    gap: float
    converged: bool
    iterations: int


def settle(floor: Array, own_weight: Array, rows: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Each example's level, as in `Constraints.project`, and which of the rivals' `values` come down to it."""
    above = np.flatnonzero(values > floor[rows])
    while True:
        at, pull = rows[above], weights[above]
        total = own_weight * floor + np.bincount(at, pull * values[above], len(floor))
        level = np.maximum(floor, total / (own_weight + np.bincount(at, pull, len(floor))))
        if (still := values[above] > level[at]).all():
            return level, above
        above = above[still]


def corrections(scores: Array, labels: Array, margins: Array, temperatures: Array) -> tuple[Array, Array, Array]:
    """The least change that makes `scores` (n, c) meet the constraints, as rows, columns and values.

    This is `Constraints.project` on the few rivals that can matter: the level is at least that of the best rival alone.
    """
    weights = temperatures**2
    scaled, every = scores / temperatures.astype(scores.dtype), np.arange(len(labels))
    floor, own_weight = scaled[every, labels] - margins[labels], weights[labels]
    scaled[every, labels] = -np.inf
    top = scaled.argmax(axis=1)
    level = np.maximum(floor, (own_weight * floor + weights[top] * scaled[every, top]) / (own_weight + weights[top]))
    rows, columns = np.divmod(np.flatnonzero(scaled > level.astype(scores.dtype)[:, None]), scores.shape[1])
    values = scaled[rows, columns].astype(float)
    level, above = settle(floor, own_weight, rows, values, weights[columns])
    rows, columns, values = rows[above], columns[above], values[above]
    raised = np.flatnonzero(level > floor)
    changes = np.concatenate([level[rows] - values, (level - floor)[raised]])
    columns = np.concatenate([columns, labels[raised]])
    return np.concatenate([rows, raised]), columns, changes * temperatures[columns]


class FeatureSolver:
    """`F` (N, r) is dense or sparse. `ridge` is one number or one for each row, and all above 0 or all 0."""

    def __init__(self, F: Any, labels: Array, ridge: float | Array = 0.0) -> None:
        self.F, self.labels, self.ridges = F, labels, np.broadcast_to(np.asarray(ridge, dtype=float), len(labels))
        self.classes = int(labels.max()) + 1

    def solve(
        self,
        adjustment: Adjustment,
        rho: float = math.inf,
        tol: float = 1e-6,
        max_iter: int = 3000,
        progress: Callable[[str], None] | None = None,
    ) -> Solution:
        largest, typical = adjustment.margins.max(), math.exp(np.log(adjustment.temperatures).mean())
        search = _Search(
            self,
            adjustment.margins / largest,
            adjustment.temperatures / typical,
            rho,
            tol,
            progress or (lambda detail: None),
        )
        search.run(max_iter)
        if math.isinf(search.objective):
            raise not_separable(f"no predictor with a positive margin was found in {search.steps} iterations")
        if search.gap > tol:
            warnings.warn(
                f"The margin solver stopped at a relative gap of {search.gap:.1e}, short of {tol:.0e}. "
                "Raise max_iter or tol, or set a larger ridge.",
                ConvergenceWarning,
                stacklevel=2,
            )
        unit, W = largest * typical, search.best * largest * typical
        summary = search.objective * unit**2, search.gap, search.gap <= tol, search.steps
        return Solution(W[:-1], W[-1] * rho**-0.5, search.dual * unit, *summary)


class _Search:
    """`W` (r + 1, c) ends with the weights of a constant feature `1/sqrt(rho)`."""

    def __init__(
        self,
        solver: FeatureSolver,
        margins: Array,
        temperatures: Array,
        rho: float,
        tol: float,
        progress: Callable[[str], None],
    ) -> None:
        self.F, self.labels, self.margins, self.temperatures = solver.F, solver.labels, margins, temperatures
        self.constant, self.tol, self.progress, self.hard = rho**-0.5, tol, progress, not solver.ridges.any()
        self.ridges = np.full(len(self.labels), 0.03 * self._size) if self.hard else solver.ridges
        self.best = self.W = np.zeros((self.F.shape[1] + 1, solver.classes))
        self.dual = self.latest = self.shift = sparse.csr_array((len(self.labels), solver.classes))
        self.objective, self.bound, self.steps, self.residual = math.inf, 0.0, 0, math.inf
        self.dtype: type = np.float32 if tol >= 1e-4 and not self.hard else np.float64

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.objective)

    @cached_property
    def _sample(self) -> Any:
        rows = self.F[:: max(1, len(self.labels) // 4000)]
        constant = np.full((rows.shape[0], 1), self.constant, rows.dtype)
        return sparse.hstack([rows, constant], format="csr") if sparse.issparse(rows) else np.hstack([rows, constant])

    @property
    def _size(self) -> float:
        return float((self._sample**2).sum() / self._sample.shape[0]) or 1.0

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self._sample, 512 if self.F.shape[1] < 512 or len(self.labels) > 30_000 else 128)

    def run(self, max_iter: int) -> None:
        self._start()
        while self.steps < max_iter:
            before = self.steps
            self._descend(max_iter - self.steps)
            if self.gap <= self.tol and self.dtype is np.float32:
                # Single precision found it, and double precision must confirm it.
                self.dtype, self.objective, self.bound = np.float64, math.inf, 0.0
                self._evaluate(self.best)
                self.W = self.best
            if self.gap <= self.tol or self.bound * self._size > 1e11:
                return
            if self.hard:
                self.shift = self.latest
            elif self.steps - before < 5:
                if self.dtype is np.float64:
                    return
                self.dtype = np.float64

    def _start(self) -> None:
        """From the nearest class mean, so that most rivals are out of the way from the first step."""
        means = class_means(self.F, self.labels)
        means -= means.mean(axis=0)
        if self.classes_are_many and (size := float((means**2).sum(axis=1).mean())):
            self.W = np.vstack([means.T, np.zeros(len(means))]) * self.margins.mean() / size
        self._evaluate(self.W)

    @property
    def classes_are_many(self) -> bool:
        return len(self.margins) > 10

    def _descend(self, most: int) -> None:
        start, first = self.W, self.steps
        coupled = len(self.margins) <= _COUPLED_CLASSES and len(self.labels) > _COUPLED_ROWS and self.latest.nnz > 0
        known = self._spectrum, self.latest, self.ridges
        coordinates: Coordinates = (
            Coupled(*known, self.F, self.constant, self.labels, self.temperatures) if coupled else ClassByClass(*known)
        )

        def cost(flat: Array) -> tuple[float, Array]:
            value, gradient = self._evaluate(start + coordinates.step(flat.reshape(start.shape)))
            return value, coordinates.slope(gradient).ravel()

        def check(_: Array) -> None:
            self.progress(f"gap {self.gap:.1e} after {self.steps} steps")
            if self.gap <= self.tol or (self.hard and self.residual < 1e-3 * min(self.gap, 0.01) ** 1.5):
                raise StopIteration

        # The tight set settles early on, and the coordinates are then made again.
        options = {
            "maxfun": min(most, max(10, first // 2) if coupled else 15 if first < 5 else 300),
            "ftol": 0,
            "gtol": 0,
        }
        found = minimize(cost, np.zeros(start.size), jac=True, method="L-BFGS-B", callback=check, options=options)
        self.W = start + coordinates.step(found.x.reshape(start.shape))

    def _evaluate(self, W: Array) -> tuple[float, Array]:
        """Half the smooth objective and its gradient. The best predictor and multipliers so far are kept."""
        self.steps += 1
        weights: Array = W[:-1].astype(self.dtype)
        pulled, parts, reached = np.zeros(W.shape), [], math.inf
        for rows in blocks(len(self.labels), max(256, _BLOCK_ENTRIES // max(len(self.margins), min(len(W), 1024)))):
            F, labels, ridges = self.F[rows].astype(self.dtype, copy=False), self.labels[rows], self.ridges[rows]
            scores = product(F, weights) + (self.constant * W[-1]).astype(self.dtype)
            if self.hard:
                reached = min(reached, self._least_margin(scores, labels))
                scores -= ridges[:, None] * self.shift[rows].toarray()
            i, k, changes = corrections(scores, labels, self.margins, self.temperatures)
            parts.append(sparse.csr_array((changes / ridges[i], (i, k)), shape=scores.shape))
            coef = parts[-1].T.astype(self.dtype)
            pulled[:-1] += product(coef if self.classes_are_many else coef.toarray(), F).T
        self.latest = dual = sparse.vstack(parts, format="csr")
        pulled[-1] = self.constant * dual.sum(axis=0)
        entries, norm = dual.tocoo(), float((W**2).sum())
        slack = float((self.ridges[entries.row] * entries.data**2).sum())
        mass = float((np.maximum(entries.data, 0) * (self.margins * self.temperatures)[entries.col]).sum())
        objective = (norm / reached**2 if reached > 0 else math.inf) if self.hard else norm + slack
        if objective < self.objective:
            self.objective, self.best = objective, W / reached if self.hard else W
        if (size := float((pulled**2).sum()) + slack * (not self.hard)) > 0 and mass**2 / size > self.bound:
            self.bound, self.dual = mass**2 / size, dual
        self.residual = float(((W - pulled) ** 2).sum()) / max(norm, 1e-300)
        return (norm + slack) / 2, W - pulled

    def _least_margin(self, scores: Array, labels: Array) -> float:
        scaled, own = scores / self.temperatures, (np.arange(len(labels)), labels)
        mine, scaled[own] = scaled[own], -np.inf
        return float(((mine - scaled.max(axis=1)) / self.margins[labels]).min())
