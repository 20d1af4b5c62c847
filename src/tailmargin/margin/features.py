"""The margin problem on features, with no kernel matrix: time is linear in the rows, and memory follows the rivals.

With a ridge, the problem is to minimise `‖W‖² + rho ‖b‖² + Σ_i distance(z_i, feasible scores)² / ridge_i`. That is
smooth, and its gradient gives multipliers, so every step of L-BFGS has a duality gap. Without a ridge, the same
problem is solved repeatedly with shifted scores, which is the method of multipliers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import not_separable
from tailmargin.linalg import blocks, product
from tailmargin.margin.curvature import ClassByClass, Coordinates, Coupled, Spectrum
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.task import no_progress
from tailmargin.sampling import class_means

_BLOCK_ENTRIES = 2**21
# With few classes and many rows, it pays to precondition all classes together.
_COUPLED_CLASSES = 20
_COUPLED_ROWS = 10_000


def settle(floor: Array, own_weight: Array, rows: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return each example's level (n,), as in `Constraints.project`, and which of the rivals come down to it.

    `floor` (n,) is each example's own score less its margin. Rival `j` is of example `rows[j]`, with the score
    `values[j]` and the weight `weights[j]`.
    """
    above = np.flatnonzero(values > floor[rows])
    while True:
        examples = rows[above]
        rival_weights = weights[above]
        total = own_weight * floor + np.bincount(examples, rival_weights * values[above], len(floor))
        level = np.maximum(floor, total / (own_weight + np.bincount(examples, rival_weights, len(floor))))
        still_above = values[above] > level[examples]
        if still_above.all():
            return level, above
        above = above[still_above]


def corrections(scores: Array, labels: Array, margins: Array, temperatures: Array) -> tuple[Array, Array, Array]:
    """Return the least change that makes `scores` (n, c) meet the constraints, as rows, columns and values.

    This is `Constraints.project` on the few rivals that can matter: the level is at least that of the best rival alone.
    """
    weights = temperatures**2
    scaled = scores / temperatures.astype(scores.dtype)
    every = np.arange(len(labels))
    floor = scaled[every, labels] - margins[labels]
    own_weight = weights[labels]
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
    """Solves the problem on dense or sparse features `F` (N, r).

    `ridge` is one number or one for each row, and all above 0 or all 0.
    """

    def __init__(self, F: Any, labels: Array, ridge: float | Array = 0.0) -> None:
        self.F = F
        self.labels = labels
        self.ridges = np.broadcast_to(np.asarray(ridge, dtype=float), len(labels))
        self.classes = int(labels.max()) + 1

    def solve(
        self,
        adjustment: Adjustment,
        rho: float = math.inf,
        tol: float = 1e-6,
        max_iter: int = 3000,
        progress: Callable[[str], None] = no_progress,
    ) -> MarginFit:
        """Return the best predictor found in `max_iter` steps. Its `coef` (r, c) are weights on the features."""
        margin_unit = adjustment.margins.max()
        temperature_unit = math.exp(np.log(adjustment.temperatures).mean())
        margins = adjustment.margins / margin_unit
        temperatures = adjustment.temperatures / temperature_unit
        search = _Search(self, margins, temperatures, rho, tol, progress)
        search.run(max_iter)
        if math.isinf(search.objective):
            raise not_separable(f"no predictor with a positive margin was found in {search.steps} iterations")
        unit = margin_unit * temperature_unit
        W = search.best * margin_unit * temperature_unit
        return MarginFit(
            coef=W[:-1],
            bias=W[-1] * rho**-0.5,
            objective=search.objective * unit**2,
            gap=search.gap,
            converged=search.gap <= tol,
            iterations=search.steps,
            dual=search.dual * unit,
        )


class _Search:
    """The state of one solve. The iterate `W` (r + 1, c) ends with the weights of a constant feature `1/sqrt(rho)`.

    `best` is the feasible predictor with the lowest `objective` so far, and `dual` gave the highest lower `bound`.
    A `hard` problem has no ridge. It is given one, and its scores are shifted by the last round's multipliers.
    """

    def __init__(
        self,
        solver: FeatureSolver,
        margins: Array,
        temperatures: Array,
        rho: float,
        tol: float,
        progress: Callable[[str], None],
    ) -> None:
        self.F = solver.F
        self.labels = solver.labels
        self.margins = margins
        self.temperatures = temperatures
        self.constant = rho**-0.5
        self.tol = tol
        self.progress = progress
        self.hard = not solver.ridges.any()
        self.ridges = np.full(len(self.labels), 0.03 * self._mean_square) if self.hard else solver.ridges
        self.dtype: type = np.float32 if tol >= 1e-4 and not self.hard else np.float64

        self.best = self.W = np.zeros((self.F.shape[1] + 1, solver.classes))
        self.dual = self.latest_dual = self.shift = sparse.csr_array((len(self.labels), solver.classes))
        self.objective = math.inf
        self.bound = 0.0
        self.steps = 0
        self.residual = math.inf

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.bound / self.objective)

    @property
    def classes_are_many(self) -> bool:
        return len(self.margins) > 10

    @cached_property
    def _sample(self) -> Any:
        """About 4,000 evenly spaced rows of the features, with the constant one."""
        rows = self.F[:: max(1, len(self.labels) // 4000)]
        constant = np.full((rows.shape[0], 1), self.constant, rows.dtype)
        return sparse.hstack([rows, constant], format="csr") if sparse.issparse(rows) else np.hstack([rows, constant])

    @property
    def _mean_square(self) -> float:
        """The mean squared length of a row."""
        return float((self._sample**2).sum() / self._sample.shape[0]) or 1.0

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self._sample, 512 if self.F.shape[1] < 512 or len(self.labels) > 30_000 else 128)

    def run(self, max_iter: int) -> None:
        """Descend in rounds until the gap is met, the steps run out, or nothing more can be gained."""
        self._start()
        while self.steps < max_iter:
            before = self.steps
            self._descend(max_iter - self.steps)
            if self.gap <= self.tol and self.dtype is np.float32:
                self._confirm_in_double_precision()
            is_unbounded = self.bound * self._mean_square > 1e11
            if self.gap <= self.tol or is_unbounded:
                return
            if self.hard:
                self.shift = self.latest_dual
            elif self.steps - before < 5:  # L-BFGS has stalled at this precision
                if self.dtype is np.float64:
                    return
                self.dtype = np.float64

    def _confirm_in_double_precision(self) -> None:
        self.dtype = np.float64
        self.objective = math.inf
        self.bound = 0.0
        self._evaluate(self.best)
        self.W = self.best

    def _start(self) -> None:
        """Start many classes from the nearest class mean, so that most rivals are out of the way at once."""
        means = class_means(self.F, self.labels)
        means -= means.mean(axis=0)
        mean_square = float((means**2).sum(axis=1).mean())
        if self.classes_are_many and mean_square:
            self.W = np.vstack([means.T, np.zeros(len(means))]) * self.margins.mean() / mean_square
        self._evaluate(self.W)

    def _descend(self, most_steps: int) -> None:
        """Run one round of L-BFGS, in coordinates that suit the constraints that are tight now."""
        start = self.W
        few_classes = len(self.margins) <= _COUPLED_CLASSES
        known = self._spectrum, self.latest_dual, self.ridges
        coordinates: Coordinates
        # The tight set settles early on, so the first rounds are short and the coordinates are then made again.
        if few_classes and len(self.labels) > _COUPLED_ROWS and self.latest_dual.nnz > 0:
            coordinates = Coupled(*known, self.F, self.constant, self.labels, self.temperatures)
            steps = max(10, self.steps // 2)
        else:
            coordinates = ClassByClass(*known)
            steps = 15 if self.steps < 5 else 300

        def cost(flat: Array) -> tuple[float, Array]:
            value, gradient = self._evaluate(start + coordinates.step(flat.reshape(start.shape)))
            return value, coordinates.slope(gradient).ravel()

        def check(_: Array) -> None:
            self.progress(f"gap {self.gap:.1e} after {self.steps} steps")
            if self.gap <= self.tol or (self.hard and self.residual < 1e-3 * min(self.gap, 0.01) ** 1.5):
                raise StopIteration

        options = {"maxfun": min(most_steps, steps), "ftol": 0, "gtol": 0}
        found = minimize(cost, np.zeros(start.size), jac=True, method="L-BFGS-B", callback=check, options=options)
        self.W = start + coordinates.step(found.x.reshape(start.shape))

    def _evaluate(self, W: Array) -> tuple[float, Array]:
        """Return half the smooth objective at `W` and its gradient, and keep the best predictor and multipliers."""
        self.steps += 1
        dual, dual_weights, least_margin = self._multipliers(W)
        self.latest_dual = dual
        entries = dual.tocoo()
        norm = float((W**2).sum())
        slack = float((self.ridges[entries.row] * entries.data**2).sum())

        if not self.hard:
            objective = norm + slack
        elif least_margin > 0:
            objective = norm / least_margin**2
        else:
            objective = math.inf
        if objective < self.objective:
            self.objective = objective
            self.best = W / least_margin if self.hard else W

        mass = float((np.maximum(entries.data, 0) * (self.margins * self.temperatures)[entries.col]).sum())
        dual_norm = float((dual_weights**2).sum()) + (0.0 if self.hard else slack)
        if dual_norm > 0 and mass**2 / dual_norm > self.bound:
            self.bound = mass**2 / dual_norm
            self.dual = dual

        self.residual = float(((W - dual_weights) ** 2).sum()) / max(norm, 1e-300)
        return (norm + slack) / 2, W - dual_weights

    def _multipliers(self, W: Array) -> tuple[Any, Array, float]:
        """Return the sparse dual coefficients (N, c) at `W`, the weights (r + 1, c) that they give, and for a hard
        problem the least margin of `W`."""
        weights: Array = W[:-1].astype(self.dtype)
        dual_weights = np.zeros(W.shape)
        parts = []
        least_margin = math.inf
        for rows in blocks(len(self.labels), max(256, _BLOCK_ENTRIES // max(len(self.margins), min(len(W), 1024)))):
            F = self.F[rows].astype(self.dtype, copy=False)
            labels = self.labels[rows]
            ridges = self.ridges[rows]
            scores = product(F, weights) + (self.constant * W[-1]).astype(self.dtype)
            if self.hard:
                least_margin = min(least_margin, self._least_margin(scores, labels))
                scores -= ridges[:, None] * self.shift[rows].toarray()
            examples, classes, changes = corrections(scores, labels, self.margins, self.temperatures)
            parts.append(sparse.csr_array((changes / ridges[examples], (examples, classes)), shape=scores.shape))
            coef = parts[-1].T.astype(self.dtype)
            dual_weights[:-1] += product(coef if self.classes_are_many else coef.toarray(), F).T
        dual = sparse.vstack(parts, format="csr")
        dual_weights[-1] = self.constant * dual.sum(axis=0)
        return dual, dual_weights, least_margin

    def _least_margin(self, scores: Array, labels: Array) -> float:
        """Return the smallest margin of `scores` (n, c), as a share of the one required."""
        scaled = scores / self.temperatures
        own = np.arange(len(labels)), labels
        own_scores = scaled[own]
        scaled[own] = -np.inf
        return float(((own_scores - scaled.max(axis=1)) / self.margins[labels]).min())
