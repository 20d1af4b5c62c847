"""A local search over a method's free parameters, on a smooth estimate of the predicted errors."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import NotSeparableError
from tailmargin.theory.cavity.responses import NoSolution
from tailmargin.theory.cavity.solver import MarginTheory
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.gaussian.confusion import FEW_CLASSES
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.orthant import Orthants
from tailmargin.theory.gaussian.scores import NoisyScores, Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import Predicted, by_paper
from tailmargin.theory.rules import WITH_OFFSETS, midpoint_offsets

_ERROR_FLOOR = 1e-7  # errors are compared on a log scale down to here
_SEARCH_RADIUS = 6.0  # the largest move along any whitened coordinate
_SOBOL_POINTS = 128  # for the search's estimate of the errors
UNSOLVED = (NoSolution, NotSeparableError)


class _Effort(NamedTuple):
    """The steps of a search's finite differences, its tolerance, and its polynomials' degree with many classes."""

    whitening_step: float
    step: float
    tolerance: float
    degree: int


_OF_PAPER = _Effort(whitening_step=1e-8, step=1e-5, tolerance=5e-5, degree=5)
_OF_FULL_THEORY = _Effort(whitening_step=1e-3, step=1e-3, tolerance=2e-3, degree=2)  # whose every point is an iteration


class Theory:
    """The paper's or the full theory of one training, with a cache that spares a solve when only offsets change."""

    def __init__(self, mixture: Mixture, rho: float, ridge: float, is_full: bool) -> None:
        self.mixture = mixture
        self.rho = rho
        self.ridge = ridge
        self.is_full = is_full
        self.effort = _OF_FULL_THEORY if is_full else _OF_PAPER
        self.scores = lru_cache(64)(MarginTheory(mixture, rho, ridge, searching=True) if is_full else self._papers)

    def _papers(self, adjustment: Adjustment) -> NoisyScores:
        scores = expected_scores(self.mixture, adjustment, self.rho, self.ridge)
        return NoisyScores(scores.mean, scores.root, np.ones(len(scores.mean)))

    def errors(self, adjustment: Adjustment) -> Errors:
        """Return the accurate prediction."""
        if not self.is_full:
            return by_paper(self.mixture, adjustment, self.rho, self.ridge).at(adjustment.offsets)
        scores = MarginTheory(self.mixture, self.rho, self.ridge)(adjustment)
        return Predicted.of_full_theory(self.mixture, scores).at(adjustment.offsets)


def positive_signals(mixture: Mixture, fraction: float) -> Array:
    """Return the signals (c,) raised by `fraction` of the largest, so that none is zero."""
    largest = mixture.signals.max() or 1
    return mixture.signals + fraction * largest


class Search:
    """A local search by SLSQP on a cheap, smooth estimate of the errors.

    `x` is the present point, which is zero at `start`, and `cost` is the logarithm of the objective there. A unit step
    in `x` moves the scores by about a standard deviation. That takes whitening, because with a bias in high dimension
    some directions are `sqrt(dim)` times as sensitive as others.
    """

    def __init__(self, theory: Theory, method: str, objective: str, start: Adjustment) -> None:
        self.theory = theory
        self.mixture = mixture = theory.mixture
        self.method = method
        self.objective = objective
        self.start = start
        self.basis = _basis(mixture, theory.effort.degree)
        free_vectors = 2 if method == "ma_la" else 1
        size = self.basis.shape[1] * free_vectors
        self.whitening = np.eye(size)
        self.x = np.zeros(size)
        self.integration_order: Array | None = None  # fixed at the first estimate, which keeps the later ones smooth
        self.correction: Array | float = 0.0
        self.cost = self._log_costs(self.x).max()

    def evaluate(self, x: Array) -> tuple[Adjustment, Scores]:
        """Return the adjustment at the point `x`, and its test scores."""
        # The first column changes the log margins or log temperatures, and the last one the offsets.
        changes = self.basis @ np.reshape(self.whitening @ x, (-1, self.basis.shape[1])).T
        margins = self.start.margins
        temperatures = self.start.temperatures
        if self.method == "cdt":
            temperatures = temperatures * np.exp(changes[:, 0])
        elif self.method != "la":
            margins = margins * np.exp(changes[:, 0])
        adjustment = Adjustment(margins / margins.max(), temperatures / temperatures.max())
        noisy = self.theory.scores(adjustment)
        scores = noisy.after(adjustment.offsets)
        if self.method not in WITH_OFFSETS:
            return adjustment, scores
        c = len(margins)
        deviations = np.sqrt((scores.pair_variance - np.eye(c)).sum(axis=1) / (c - 1))
        offsets = midpoint_offsets(noisy.mean) + deviations * noisy.noise.mean() * changes[:, -1]
        return Adjustment(adjustment.margins, offsets=offsets), noisy.after(offsets)

    def descend(self) -> None:
        """Move `x` to a local minimum of the estimate."""
        if not self.x.any():  # A change of coordinates moves every point but the origin.
            with suppress(*UNSOLVED):
                self._whiten()
        self.x, self.cost = _minimax(self._log_costs, self.x, _SEARCH_RADIUS, self.theory.effort)

    def correct(self, accurate: Errors) -> bool:
        """Shift the estimate onto the `accurate` errors at the present point, and return whether the two differed."""
        estimate = self._log_costs(self.x)
        target = np.log(accurate.class_error + _ERROR_FLOOR)
        self.correction = self.correction + target - estimate
        return bool(np.abs(np.exp(target) - np.exp(estimate)).max() > max(2e-4, self.theory.effort.tolerance / 2))

    def _whiten(self) -> None:
        """Shrink the directions in which a unit step moves the gaps between scores by over a standard deviation."""

        def standard_gaps(x: Array) -> Array:
            _, scores = self.evaluate(x)
            return scores.standard_gaps.ravel()

        jacobian = _jacobian(standard_gaps, self.x, self.theory.effort.whitening_step) / len(self.basis) ** 0.5
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        sensitivities = np.sqrt(np.maximum(values, 0) + 1)
        self.whitening = (self.whitening @ vectors / sensitivities) @ vectors.T

    def _log_costs(self, x: Array) -> Array:
        """Return the logarithms whose maximum is to be minimised: of each class's error, or of the objective alone."""
        try:
            errors = Errors(self._confusion(self.evaluate(x)[1]), self.mixture.counts)
        except UNSOLVED:
            errors = Errors(np.roll(np.eye(len(self.basis)), 1, axis=1), self.mixture.counts)  # every row is wrong
        if self.objective == "worst_class_error":
            return np.log(errors.class_error + _ERROR_FLOOR) + self.correction
        return np.log([max(errors.cost(self.objective), 0) + _ERROR_FLOOR])

    def _confusion(self, scores: Scores) -> Array:
        """Return a cheap estimate of the confusion matrix (c, c). Entries that the objective ignores may be zero."""
        c = len(scores.mean)
        if c == 2:
            recalls = ndtr(scores.standard_gaps[[0, 1], [1, 0]])
            return np.diag(recalls) + np.fliplr(np.diag(1 - recalls))
        if c > FEW_CLASSES:
            return IndependentScores.nearest(scores).confusion()
        needs_all_entries = self.objective == "macro_f1"
        truths, winners = np.nonzero(np.ones((c, c)) if needs_all_entries else np.eye(c))
        orthants = Orthants(scores, truths, winners, self.integration_order)
        self.integration_order = orthants.order
        matrix = np.zeros((c, c))
        matrix[truths, winners] = orthants.estimate(_SOBOL_POINTS)
        if needs_all_entries:
            return matrix / matrix.sum(axis=1, keepdims=True)
        return matrix


def _basis(mixture: Mixture, degree: int) -> Array:
    """Return the directions (c, q) in which a per-class parameter may move.

    With few classes these are all directions. Otherwise they span polynomials in the log count and the log signal.
    """
    c = len(mixture.counts)
    if c <= 2 * FEW_CLASSES:
        return np.eye(c)
    logs = np.log([mixture.counts, positive_signals(mixture, 1e-3)])
    log_count, log_signal = (logs - logs.mean(axis=1, keepdims=True)) / (logs.std(axis=1, keepdims=True) + 1e-9)
    monomials = []
    for i in range(degree + 1):
        for j in range(degree + 1 - i):
            # Products of the two variables go up to degree 3 at most.
            if i == 0 or j == 0 or i + j <= 3:
                monomials.append(log_count**i * log_signal**j)
    vectors, values, _ = np.linalg.svd(np.column_stack(monomials), full_matrices=False)
    return vectors[:, values > 1e-6 * values[0]] * np.sqrt(c / 8)


def _jacobian(function: Callable[[Array], Array], x: Array, step: float) -> Array:
    """Return the Jacobian (outputs, inputs) of `function` at `x`, by forward differences."""
    centre = function(x)
    return np.column_stack([(function(x + step * unit) - centre) / step for unit in np.eye(len(x))])


def _minimax(terms: Callable[[Array], Array], start: Array, reach: float, effort: _Effort) -> tuple[Array, float]:
    """Minimise `max(terms(x))` over `|x[i]| <= reach`. Return the best point that was evaluated, and its value.

    SLSQP solves the epigraph form: a point is `x` followed by an upper bound on the terms, and the bound is minimised.
    """
    best_x = start
    best_value = float(terms(start).max())

    def slack(point: Array) -> Array:
        nonlocal best_x, best_value
        values = terms(point[:-1])
        if values.max() < best_value:
            best_x = point[:-1].copy()
            best_value = float(values.max())
        return point[-1] - values

    def slack_jacobian(point: Array) -> Array:
        jacobian = _jacobian(terms, point[:-1], effort.step)
        return np.column_stack([-jacobian, np.ones(len(jacobian))])

    objective_scale = 5
    bound_gradient = np.eye(len(start) + 1)[-1]
    minimize(
        lambda point: objective_scale * point[-1],
        np.append(start, best_value),
        jac=lambda _: objective_scale * bound_gradient,
        method="SLSQP",
        bounds=[(-reach, reach)] * len(start) + [(None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": slack_jacobian},
        options={"maxiter": 40, "ftol": effort.tolerance},
    )
    return best_x, best_value
