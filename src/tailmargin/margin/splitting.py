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
_MEMORY = 8
_EPOCH = 150  # iterations between changes of shift or precision, each of which costs a factorisation


class Anderson:
    """Extrapolates a fixed-point iteration from its last few steps, and retreats when the residual grows."""

    def __init__(self, size: int) -> None:
        self.steps, self.targets = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
        self.products = np.zeros((_MEMORY, _MEMORY))
        self.count, self.smallest = 0, math.inf

    def __call__(self, state: Array, step: Array, residual: float) -> Array:
        if self.count > 1 and residual > 4 * self.smallest:
            safe = self.targets[(self.count - 1) % _MEMORY].reshape(state.shape).copy()
            self.count, self.smallest = 0, math.inf
            return safe
        self.smallest = min(self.smallest, residual)
        slot, used = self.count % _MEMORY, min(self.count + 1, _MEMORY)
        self.count += 1
        self.steps[slot], self.targets[slot] = step.ravel(), (state + step).ravel()
        self.products[slot, :used] = self.products[:used, slot] = np.einsum(
            "mn,n->m", self.steps[:used], self.steps[slot]
        )
        system = self.products[:used, :used] * (1 + 1e-9 * np.eye(used))
        _, mix, failed = lapack.dposv(system, np.ones(used))
        if failed:
            return state + step
        return np.einsum("m,mn->n", mix / mix.sum(), self.targets[:used]).reshape(state.shape)


def solve_by_splitting(best: Certificate, scores: Array, coef: Array, max_iter: int) -> tuple[Array, Array]:
    """Iterate from a guess at the scores and coefficients until `best` converges. Returns the last of both."""
    kernel, constraints = best.kernel, best.constraints
    shift = kernel.penalty
    dtype: type = np.float32 if best.tol >= 1e-8 else np.float64
    resolvent = None
    state = scores - shift * coef
    anderson, optimism, last_gap = Anderson(state.size), 4.0, math.inf
    midway = scores, coef
    for iteration in range(1, max_iter + 1):
        while resolvent is None and (resolvent := kernel.resolvent(shift, dtype)) is None:
            dtype, shift = np.float64, 2 * shift
        best.iterations += 1
        scores = constraints.project(state)
        coef = (scores - state) / shift
        mismatch = coef - resolvent(2 * scores - state, best.rho)[0]
        residual = float(np.einsum("kn,kn->", mismatch, mismatch))
        # The gap is at least 4·shift·residual. `optimism` learns by how much more, so few checks are wasted.
        estimate = 4 * shift * residual / max(abs(float(np.einsum("kn,kn->", coef, scores))), 1e-300)
        epoch_ends, stalled = iteration % _EPOCH == 0 or iteration == max_iter, False
        if optimism * estimate <= best.tol or epoch_ends:
            gap = _certify(best, scores, coef)
            if best.converged:
                break
            # Single precision has reached its floor when the residual falls and the gap does not follow.
            stalled = dtype is np.float32 and (gap > 0.7 * last_gap or iteration >= 3 * _EPOCH)
            optimism, last_gap = max(2 * optimism, min(1.2 * gap / max(estimate, 1e-300), 100 * optimism)), gap
        if iteration % _EPOCH == _EPOCH // 2:
            midway = scores, coef
        if not (epoch_ends or stalled):
            state = anderson(state, RELAXATION * shift * mismatch, residual)
            continue
        if stalled:
            dtype, resolvent = np.float64, None
        if epoch_ends:
            # The ratio of how far the two sides still move is the shift that balances them.
            moved = [math.sqrt(((now - then) ** 2).sum()) for now, then in zip((scores, coef), midway)]
            balance = float(np.clip(moved[0] / max(moved[1] * shift, 1e-300), 1e-2, 1e2)) ** 0.5
            if not 0.5 < balance < 2:
                shift, resolvent = max(shift * balance, 1e-9 * kernel.scale), None
        state, anderson, last_gap = scores - shift * coef, Anderson(state.size), math.inf
        optimism = min(optimism, 30.0)
    return scores, coef


def _certify(best: Certificate, scores: Array, coef: Array) -> float:
    """Offer the multipliers, and the predictor that reproduces the projected scores. Returns roughly their gap.

    Those scores are feasible and complementary to the multipliers, so the gap is quadratic in the residual: it reaches
    1e-6 in half the iterations that the multipliers' own predictor would need.
    """
    coef, bias, products = best.offer_multipliers(best.constraints.multipliers(coef))
    norm, gap, previous = best.norm(coef, bias, products), 0.0, math.inf
    for refinement in range(6):
        missing = scores - products - bias[:, None]
        more_coef, more_bias = best.kernel.inverse(missing, best.rho)
        size = float((missing * more_coef).sum()) / max(norm, 1e-300)
        gap = gap or size
        if refinement and size > previous / 4:
            break
        coef, bias, previous = coef + more_coef, bias + more_bias, size
        products = best.kernel.apply(coef)
        best.offer_predictor(coef, bias, products)
        if best.converged or gap > best.tol:
            break
    return gap
