"""Minimise `‖W‖² + rho ‖b‖²` subject to `z[y]/t[y] - z[k]/t[k] >= m[y]` for every example and every `k != y`."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.checks import Array, bias_penalty, number, whole
from tailmargin.exceptions import ConvergenceWarning, InputError, NotSeparableError, not_separable
from tailmargin.linalg import one_thread
from tailmargin.margin.certificate import Certificate
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor
from tailmargin.margin.pivoting import solve_by_pivoting
from tailmargin.margin.splitting import solve_by_splitting
from tailmargin.margin.working_set import refuse_overlap, refuse_twins, solve_by_working_set


@dataclass(frozen=True, eq=False)
class MarginFit:
    """A predictor that meets every constraint. Its scores, before offsets, are `K @ coef + bias`.

    `objective` is `‖W‖² + rho ‖b‖²` in the kernel `K + ridge·I`, and the optimum is at least `objective·(1 - gap)`.
    """

    coef: Array
    bias: Array
    objective: float
    gap: float
    converged: bool
    iterations: int
    # Like `coef`, but exactly zero off the tight constraints, even where a singular kernel leaves `coef` free.
    _dual: Array | None = field(default=None, repr=False)


class MarginSolver:
    """Solves margin problems on one kernel, sharing its factorisations between them. `K` must not change meanwhile.

    With `warm_start`, each solve starts from the last few. Results then depend on their order, within `tol`.
    """

    def __init__(self, K: ArrayLike, y: ArrayLike, ridge: float = 0.0, *, warm_start: bool = True) -> None:
        self._kernel = KernelFactor(K, ridge)
        self._labels = checked_labels(y, self._kernel.rows)
        self._warm_start = warm_start
        self._history: list[tuple[float, Array, Array]] = []
        self._last: tuple[object, MarginFit] | None = None

    def solve(
        self, adjustment: Adjustment | None = None, rho: float = math.inf, *, tol: float = 1e-6, max_iter: int = 3000
    ) -> MarginFit:
        """See `solve_margin`."""
        adjustment = for_classes(adjustment, self._labels.max() + 1)
        rho, tol, max_iter = bias_penalty(rho), number("tol", tol, above=0, below=1), whole("max_iter", max_iter)
        # Offsets play no part, so logit adjustment solves once for every tau.
        key = (adjustment.margins.tobytes(), adjustment.temperatures.tobytes(), rho, tol, max_iter)
        if self._last is None or self._last[0] != key:
            with one_thread() if self._kernel.rows < 500 else nullcontext():
                self._last = key, self._solve(adjustment, rho, tol, max_iter)
        fit = self._last[1]
        if not fit.converged:
            warnings.warn(
                f"The margin solver stopped at a relative gap of {fit.gap:.1e}, short of {tol:.0e}. "
                "Raise max_iter, or set a larger ridge if the kernel is nearly singular.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return fit

    def _solve(self, adjustment: Adjustment, rho: float, tol: float, max_iter: int) -> MarginFit:
        largest, typical = adjustment.margins.max(), math.exp(np.log(adjustment.temperatures).mean())
        margins, temperatures = adjustment.margins / largest, adjustment.temperatures / typical
        best = Certificate(self._kernel, Constraints(self._labels, margins, temperatures), rho, tol)
        self._search(best, np.append(margins, temperatures), max_iter)
        if math.isinf(best.objective):
            if best.lost_in_rounding:
                raise not_separable("the margin between the classes is lost in the kernel's rounding errors")
            cause = f"no predictor with a positive margin was found in {best.iterations} iterations"
            if self._kernel.singular:
                raise not_separable(f"{cause} (max_iter={max_iter})")
            raise NotSeparableError(
                f"The kernel can separate any labels, but {cause}. "
                f"Raise max_iter from {max_iter}, or bring the margins closer together with a smaller gamma."
            )
        unit = largest * typical
        coef, bias = np.ascontiguousarray(best.coef.T) * unit, best.bias * unit
        coef.flags.writeable = bias.flags.writeable = False
        objective = float(best.objective * unit**2)
        return MarginFit(coef, bias, objective, best.gap, best.converged, best.iterations, best.dual.T * unit)

    def _search(self, best: Certificate, setting: Array, max_iter: int) -> None:
        """Try the methods from the cheapest for this kernel to the dearest, until one converges."""
        kernel, (c, rows) = self._kernel, best.constraints.shape
        guess = self._guess(best.rho, setting)
        refuse_twins(kernel, self._labels)
        if kernel.singular:
            refuse_overlap(best)
        elif guess is None and kernel.exact:
            solve_by_pivoting(best)
            if best.converged:
                return
        if guess is None:
            guess = np.zeros((2, c, rows))
        small = rows * (c - 1) <= 150 or (kernel.singular and kernel.pivoted[0].shape[1] * c <= 1000)
        if small:
            solve_by_working_set(best, None)
            if best.converged:
                return
        scores, coef = solve_by_splitting(best, guess[0], guess[1], max_iter)
        if best.converged:
            self._history = [*self._history[-2:], (best.rho, setting, np.stack([scores, coef]))]
        elif not small and max_iter > 300:
            solve_by_working_set(best, coef)

    def _guess(self, rho: float, setting: Array) -> Array | None:
        """The solution is piecewise linear in the margins, so mix earlier ones as their settings mix to this one."""
        earlier = [entry for entry in self._history if self._warm_start and entry[0] == rho]
        for start in range(len(earlier)):
            settings = np.array([entry[1] for entry in earlier[start:]])
            mix = np.linalg.lstsq(settings.T, setting, rcond=1e-4)[0]
            if np.abs(mix).sum() < 8:
                return np.einsum("m,mskn->skn", mix, np.array([entry[2] for entry in earlier[start:]]))
        return None


def solve_margin(
    K: ArrayLike,
    y: ArrayLike,
    adjustment: Adjustment | None = None,
    rho: float = math.inf,
    ridge: float = 0.0,
    *,
    tol: float = 1e-6,
    max_iter: int = 3000,
) -> MarginFit:
    """The limit of gradient descent on the adjusted loss, for a Gram matrix `K` (N, N) and labels `y` in `0..c-1`.

    `rho` is the bias penalty, infinite for no bias. `ridge` trains on `K + ridge·I`, which any data can meet; without
    it, data that cannot be separated raises `NotSeparableError`. If the relative duality gap does not reach `tol`, the
    result has `converged=False` and a `ConvergenceWarning` is issued.
    """
    return MarginSolver(K, y, ridge).solve(adjustment, rho, tol=tol, max_iter=max_iter)


def checked_labels(y: ArrayLike, rows: int) -> Array:
    labels = np.asarray(y)
    if labels.shape != (rows,):
        raise InputError(f"y must hold one label for each of the {rows} rows of K, got shape {labels.shape}.")
    if labels.dtype.kind not in "iufb" or not ((labels >= 0) & (labels < rows) & (labels % 1 == 0)).all():
        raise InputError(
            "y must hold the class indices 0 to c-1. Use numpy.unique(y, return_inverse=True) to get them."
        )
    labels = labels.astype(np.int64)
    counts = np.bincount(labels)
    if len(counts) < 2:
        raise InputError("y must hold at least two classes.")
    if not counts.all():
        raise InputError(f"y has no examples of class {counts.argmin()}; number the classes 0 to c-1 without gaps.")
    return labels
