"""Douglas-Rachford splitting on the score matrix, with Anderson acceleration.

One half-step projects each point's scores onto its constraints. The other applies `inverse(K + 1/rho + shift·I)`,
which does not depend on the adjustment and so serves a whole sweep.
"""

import math

import numpy as np
from scipy.linalg import lapack

from tailmargin.checks import Array
from tailmargin.margin.certificate import Certificate

RELAXATION = 1.6
_MEMORY = 8  # the number of past steps that Anderson acceleration combines
_EPOCH = 150  # iterations between changes of shift or precision, each of which costs a factorisation
_TINY = 1e-300  # keeps a denominator above zero


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps, and restarts when the residual grows."""

    def __init__(self, size: int) -> None:
        self.steps = np.empty((_MEMORY, size))
        self.iterates = np.empty((_MEMORY, size))  # where each step leads without acceleration
        self.gram = np.zeros((_MEMORY, _MEMORY))  # the inner products of the steps
        self.count = 0
        self.smallest_residual = math.inf

    def __call__(self, state: Array, step: Array, residual: float) -> Array:
        """Return the next state, given that the plain iteration would go to `state + step`.

        `residual` is proportional to the squared norm of `step`.
        """
        if self.count > 1 and residual > 4 * self.smallest_residual:
            last_iterate = self.iterates[(self.count - 1) % _MEMORY].reshape(state.shape).copy()
            self.count = 0
            self.smallest_residual = math.inf
            return last_iterate
        self.smallest_residual = min(self.smallest_residual, residual)
        slot = self.count % _MEMORY
        self.count += 1
        used = min(self.count, _MEMORY)
        self.steps[slot] = step.ravel()
        self.iterates[slot] = (state + step).ravel()
        inner_products = np.einsum("mn,n->m", self.steps[:used], self.steps[slot])
        self.gram[slot, :used] = inner_products
        self.gram[:used, slot] = inner_products
        # The weights, once they sum to 1, give the shortest combination of the steps.
        system = self.gram[:used, :used] * (1 + 1e-9 * np.eye(used))
        _, weights, failed = lapack.dposv(system, np.ones(used))
        if failed:
            return state + step
        return np.einsum("m,mn->n", weights / weights.sum(), self.iterates[:used]).reshape(state.shape)


def solve_by_splitting(best: Certificate, scores: Array, coef: Array, max_iter: int) -> tuple[Array, Array]:
    """Iterate from a guess at the `scores` and `coef` (c, N) until `best` converges, and return the last of both."""
    kernel = best.kernel
    constraints = best.constraints
    shift = kernel.penalty
    dtype: type = np.float32 if best.tol >= 1e-8 else np.float64
    resolvent = None
    state = scores - shift * coef
    anderson = Anderson(state.size)
    gap_factor = 4.0
    last_gap = math.inf
    mid_epoch_scores = scores
    mid_epoch_coef = coef
    for iteration in range(1, max_iter + 1):
        while resolvent is None:
            resolvent = kernel.resolvent(shift, dtype)
            if resolvent is None:
                dtype = np.float64
                shift = 2 * shift
        best.iterations += 1
        scores = constraints.project(state)
        coef = (scores - state) / shift
        mismatch = coef - resolvent(2 * scores - state, best.rho)[0]
        residual = float(np.einsum("kn,kn->", mismatch, mismatch))

        # The gap is at least 4·shift·residual. `gap_factor` learns by how much more, so few checks are wasted.
        objective = abs(float(np.einsum("kn,kn->", coef, scores)))
        least_gap = 4 * shift * residual / max(objective, _TINY)
        epoch_ends = iteration % _EPOCH == 0 or iteration == max_iter
        stalled = False
        if gap_factor * least_gap <= best.tol or epoch_ends:
            gap = _certify(best, scores, coef)
            if best.converged:
                break
            # Single precision has reached its floor when the residual falls and the gap does not follow.
            stalled = dtype is np.float32 and (gap > 0.7 * last_gap or iteration >= 3 * _EPOCH)
            measured_factor = 1.2 * gap / max(least_gap, _TINY)
            gap_factor = max(2 * gap_factor, min(measured_factor, 100 * gap_factor))
            last_gap = gap
        if iteration % _EPOCH == _EPOCH // 2:
            mid_epoch_scores = scores
            mid_epoch_coef = coef
        if not (epoch_ends or stalled):
            state = anderson(state, RELAXATION * shift * mismatch, residual)
            continue

        # Restart from the present point, in double precision or with a better shift if need be.
        if stalled:
            dtype = np.float64
            resolvent = None
        if epoch_ends:
            multiple = _shift_multiple(scores - mid_epoch_scores, coef - mid_epoch_coef, shift)
            if not 0.5 < multiple < 2:
                shift = max(shift * multiple, 1e-9 * kernel.scale)
                resolvent = None
        state = scores - shift * coef
        anderson = Anderson(state.size)
        last_gap = math.inf
        gap_factor = min(gap_factor, 30.0)
    return scores, coef


def _shift_multiple(score_change: Array, coef_change: Array, shift: float) -> float:
    """Return the factor, from 0.1 to 10, by which `shift` should change.

    The ratio of how far the scores and the coefficients still move is the shift that balances them. The factor goes
    halfway there on a log scale.
    """
    score_distance = math.sqrt((score_change**2).sum())
    coef_distance = math.sqrt((coef_change**2).sum())
    imbalance = score_distance / max(coef_distance * shift, _TINY)
    return float(np.clip(imbalance, 1e-2, 1e2)) ** 0.5


def _certify(best: Certificate, scores: Array, coef: Array) -> float:
    """Offer the multipliers, and the predictor that reproduces the projected scores. Return roughly their gap.

    Those scores are feasible and complementary to the multipliers, so the gap is quadratic in the residual: it reaches
    1e-6 in half the iterations that the multipliers' own predictor would need.
    """
    coef, bias, products = best.offer_multipliers(best.constraints.multipliers(coef))
    norm = best.norm(coef, bias, products)
    gap = 0.0
    previous_size = math.inf
    # The kernel's inverse may be approximate, so the predictor is found by iterative refinement.
    for refinement in range(6):
        score_error = scores - products - bias[:, None]
        coef_correction, bias_correction = best.kernel.inverse(score_error, best.rho)
        correction_size = float((score_error * coef_correction).sum()) / max(norm, _TINY)
        if gap == 0:
            gap = correction_size
        if refinement > 0 and correction_size > previous_size / 4:
            break
        coef = coef + coef_correction
        bias = bias + bias_correction
        previous_size = correction_size
        products = best.kernel.apply(coef)
        best.offer_predictor(coef, bias, products)
        if best.converged or gap > best.tol:
            break
    return gap
