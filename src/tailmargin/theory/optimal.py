"""Numerical tuning: minimise a predicted error over a method's free parameters."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.linalg import one_thread
from tailmargin.theory.gaussian.confusion import FEW_CLASSES
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.orthant import Orthants
from tailmargin.theory.gaussian.scores import Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import expected_scores, predict_errors
from tailmargin.theory.rules import WITH_OFFSETS, midpoint_offsets, mixture_rule, standard_rule

_FLOOR = 1e-7  # errors are compared on a log scale down to here
_REACH = 6.0


def optimise(
    mixture: Mixture, method: str, rho: float, objective: str, ridge: float = 0.0
) -> tuple[Adjustment, Errors]:
    """The best of the paper's rule and local searches from a few starts, judged by the accurate prediction."""
    rules = [mixture_rule(mixture, name, rho) for name in (("ma_la", "ma", "la") if method == "ma_la" else (method,))]
    best, errors = min(
        ((rule, predict_errors(mixture, rule, rho, ridge)) for rule in rules), key=lambda p: p[1].cost(objective)
    )
    with one_thread():
        searches = [_Search(mixture, method, rho, ridge, objective, start) for start in _starts(mixture, method, rho)]
        searches.sort(key=lambda search: search.cost)
        for search in searches[: 3 if len(mixture.counts) <= 5 else 1]:
            search.descend()
        search = min(searches, key=lambda search: search.cost)
        for _ in range(3):
            candidate, _ = search.evaluate(search.x)
            found = predict_errors(mixture, candidate, rho, ridge)
            if found.cost(objective) < errors.cost(objective):
                best, errors = candidate, found
            # A mean is flat at its minimum, but a maximum feels the search's small errors in full.
            if objective != "worst_class_error" or not search.correct(found):
                break
            search.descend()
    return best, errors


def _starts(mixture: Mixture, method: str, rho: float) -> list[Adjustment]:
    if method == "cdt":
        return [standard_rule(mixture.counts, "cdt", gamma) for gamma in (0, 0.25, 0.5, 0.75, 1, 1.5)]
    if method == "la":
        return [standard_rule(mixture.counts, "ce")]
    starts = [mixture_rule(mixture, "ma", rho)]
    if method == "ma_la":
        # Margins proportional to the signals make each score its class's log-likelihood ratio.
        starts += [
            Adjustment(mixture.signals + 1e-2 * (mixture.signals.max() or 1)),
            standard_rule(mixture.counts, "ce"),
        ]
    return [*starts, standard_rule(mixture.counts, "ma")]


class _Search:
    """SLSQP on a cheap, smooth estimate of the errors, in coordinates where a unit step moves scores by a deviation.

    With a bias in high dimension, some directions are `sqrt(dim)` times as sensitive as others, hence the whitening.
    """

    def __init__(
        self, mixture: Mixture, method: str, rho: float, ridge: float, objective: str, start: Adjustment
    ) -> None:
        self.mixture, self.method, self.rho, self.objective, self.start = mixture, method, rho, objective, start
        self.ridge, self.basis = ridge, _basis(mixture)
        size = self.basis.shape[1] * (2 if method == "ma_la" else 1)
        self.whitening, self.x = np.eye(size), np.zeros(size)
        self.order: Array | None = None
        self.correction: Array | float = 0.0
        self.cost = self._terms(self.x).max()

    def evaluate(self, x: Array) -> tuple[Adjustment, Scores]:
        moves = self.basis @ np.reshape(self.whitening @ x, (-1, self.basis.shape[1])).T
        margins, temperatures = self.start.margins, self.start.temperatures
        if self.method == "cdt":
            temperatures = temperatures * np.exp(moves[:, 0])
        elif self.method != "la":
            margins = margins * np.exp(moves[:, 0])
        adjustment = Adjustment(margins / margins.max(), temperatures / temperatures.max())
        scores = expected_scores(self.mixture, adjustment, self.rho, self.ridge)
        if self.method not in WITH_OFFSETS:
            return adjustment, scores
        c = len(margins)
        deviations = np.sqrt((scores.pair_variance - np.eye(c)).sum(axis=1) / (c - 1))
        offsets = midpoint_offsets(scores.mean) + deviations * moves[:, -1]
        return Adjustment(adjustment.margins, offsets=offsets), Scores(scores.mean - offsets, scores.root)

    def descend(self) -> None:
        if not self.x.any():
            slopes = (
                _jacobian(lambda x: self.evaluate(x)[1].standard_gaps.ravel(), self.x, 1e-8) / len(self.basis) ** 0.5
            )
            values, vectors = np.linalg.eigh(slopes.T @ slopes)
            self.whitening = self.whitening @ vectors / np.sqrt(np.maximum(values, 0) + 1) @ vectors.T
        self.x, self.cost = minimax(self._terms, self.x, _REACH)

    def correct(self, accurate: Errors) -> bool:
        """Shift the estimate onto the accurate errors at the current point. False if it was already there."""
        estimate = self._terms(self.x)
        target = np.log(accurate.class_error + _FLOOR)
        self.correction = self.correction + target - estimate
        return bool(np.abs(np.exp(target) - np.exp(estimate)).max() > 2e-4)

    def _terms(self, x: Array) -> Array:
        """Logarithms of the quantities whose maximum is to be minimised."""
        errors = Errors(self._confusion(self.evaluate(x)[1]), self.mixture.counts)
        if self.objective == "worst_class_error":
            return np.log(errors.class_error + _FLOOR) + self.correction
        return np.log([max(errors.cost(self.objective), 0) + _FLOOR])

    def _confusion(self, scores: Scores) -> Array:
        c = len(scores.mean)
        if c == 2:
            return np.diag(wins := ndtr(scores.standard_gaps[[0, 1], [1, 0]])) + np.fliplr(np.diag(1 - wins))
        if c > FEW_CLASSES:
            return IndependentScores.nearest(scores).confusion()
        truths, winners = np.nonzero(np.ones((c, c)) if self.objective == "macro_f1" else np.eye(c))
        orthants = Orthants(scores, truths, winners, self.order)
        self.order, matrix = orthants.order, np.zeros((c, c))
        matrix[truths, winners] = orthants.estimate(128)
        return matrix / matrix.sum(axis=1, keepdims=True) if self.objective == "macro_f1" else matrix


def _basis(mixture: Mixture) -> Array:
    """Directions the parameters may move in: all for few classes, else smooth functions of count and signal."""
    c = len(mixture.counts)
    if c <= 2 * FEW_CLASSES:
        return np.eye(c)
    traits = np.log([mixture.counts, mixture.signals + 1e-3 * (mixture.signals.max() or 1)])
    size, signal = (traits - traits.mean(axis=1, keepdims=True)) / (traits.std(axis=1, keepdims=True) + 1e-9)
    powers = [size**i * signal**j for i in range(6) for j in range(6 - i) if not (i and j and i + j > 3)]
    vectors, values, _ = np.linalg.svd(np.column_stack(powers), full_matrices=False)
    return vectors[:, values > 1e-6 * values[0]] * np.sqrt(c / 8)


def _jacobian(function: Callable[[Array], Array], x: Array, step: float) -> Array:
    centre = function(x)
    return np.column_stack([(function(x + step * unit) - centre) / step for unit in np.eye(len(x))])


def minimax(terms: Callable[[Array], Array], start: Array, reach: float) -> tuple[Array, float]:
    """Minimise `max(terms(x))` within a box. Returns the best point that was evaluated, and its value."""
    best = start, float(terms(start).max())

    def slack(point: Array) -> Array:
        nonlocal best
        values = terms(point[:-1])
        if values.max() < best[1]:
            best = point[:-1].copy(), float(values.max())
        return point[-1] - values

    def slopes(point: Array) -> Array:
        jacobian = _jacobian(terms, point[:-1], 1e-5)
        return np.column_stack([-jacobian, np.ones(len(jacobian))])

    level = np.eye(len(start) + 1)[-1]
    minimize(
        lambda point: 5 * point[-1],
        np.append(start, best[1]),
        jac=lambda _: 5 * level,
        method="SLSQP",
        bounds=[(-reach, reach)] * len(start) + [(None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": slopes},
        options={"maxiter": 40, "ftol": 5e-5},
    )
    return best
