"""The fixed point of the equations."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.exceptions import NotSeparableError
from tailmargin.theory.cavity.equations import Round, State, of_eigenvalues
from tailmargin.theory.cavity.responses import Derivatives, LossResponse, MarginResponse, NoSolution, Response
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.gaussian.scores import NoisyScores, Scores
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.spectrum import bands
from tailmargin.threads import one_thread

MOST_CLASSES = 128
_MOST_CLASSES_OF_A_LOSS = 20  # whose every point takes a Newton step in all the classes
_TOLERANCE = 1e-4
_SETTLED = 3e-3  # a round's change, below which `V` shows whether the classes overlap
_ROUNDS = 150
_MEMORY = 6  # rounds, from which Anderson's method extrapolates
_LONGEST_STEP = 1.0  # in the logarithm of `V`
# With no ridge and fewer dimensions than examples, this one is taken, as a share of the least noise. Overlapping
# classes then have a solution too, whose `V` is of about that size along some direction.
_LEAST_RIDGE = 1e-5
_OVERLAP = 100  # times that ridge
_SURE = 5  # standard deviations, beyond which a lead changes no error


class NoConvergence(NoSolution):
    """With no ridge, this is usual where the classes can only just be separated."""


class MarginTheory:
    """The test scores of margin solutions on one `mixture`. Each solve starts from the last, as a search needs.

    A `searching` one takes fewer points, and converges far enough for finite differences.
    """

    def __init__(self, mixture: Mixture, rho: float, ridge: float, searching: bool = False) -> None:
        self.mixture = mixture
        self.rho = rho
        self.ridge = ridge
        self.searching = searching
        self._last: State | None = None

    def __call__(self, adjustment: Adjustment) -> NoisyScores:
        """Return the scores before any offsets. Raise `NotSeparableError` or `NoSolution` if there are none."""
        mixture = self.mixture
        _check_classes(mixture, MOST_CLASSES)
        unshifted = Adjustment(adjustment.margins, adjustment.temperatures)
        start = self._last or State.of(expected_scores(mixture, unshifted, self.rho, self.ridge))
        points, tolerance = _point_count(mixture, self.searching), _TOLERANCE / (100 if self.searching else 1)
        ridge, least_V = self.ridge, 0.0
        if not ridge and mixture.dim < mixture.counts.sum():
            share = _LEAST_RIDGE * bands(mixture.spectrum, mixture.dim)[0].min() * mixture.dim
            ridge, least_V = share * mixture.noise.min() ** 2, _OVERLAP * share
        solved = _solve(mixture, MarginResponse(adjustment, ridge), self.rho, start, points, tolerance, least_V)
        self._last = solved.result
        return solved.test_scores()


def scores_under_decay(
    mixture: Mixture, loss: Derivatives, weight_decay: float, rho: float, ridge: float
) -> NoisyScores:
    """Return the test scores where the mean of a convex `loss`, plus `weight_decay/2` times the squared norm, ends."""
    _check_classes(mixture, _MOST_CLASSES_OF_A_LOSS)
    response = LossResponse(loss, weight_decay * mixture.counts.sum(), ridge)
    start = State(*np.zeros((3, *mixture.gram.shape)))
    return _solve(mixture, response, rho, start, _point_count(mixture, True), _TOLERANCE).test_scores()


def _check_classes(mixture: Mixture, most: int) -> None:
    if len(mixture.counts) > most:
        raise NoSolution(f"the equations take at most {most} classes")


def _point_count(mixture: Mixture, few: bool) -> int:
    """Return how many points stand for each class. With many classes, their errors average out."""
    c = len(mixture.counts)
    if few:
        return 256 if c <= 100 else 512
    return 2048 if c <= 12 else 512


@one_thread()
def _solve(
    mixture: Mixture, response: Response, rho: float, state: State, points: int, tolerance: float, least_V: float = 0.0
) -> Round:
    """Return the first round that changes no unknown by more than the `tolerance`.

    Raise `NotSeparableError` if `V` settles below `least_V` along some direction.
    """
    normals = _normal_points(len(mixture.counts), points)
    history: list[tuple[State, Array]] = []
    for _ in range(_ROUNDS):
        try:
            with np.errstate(all="ignore"):
                latest = Round(mixture, response, rho, normals, state)
                changes = _changes(state, latest.result)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(changes).all():
            break
        change = np.abs(changes).max()
        if change < _SETTLED and math.exp(np.linalg.eigvalsh(state.log_V)[0]) < least_V:
            examples = f"{mixture.counts.sum():,} examples in {mixture.dim:,} dimensions"
            raise NotSeparableError(f"The classes cannot be separated with {examples}. Set a ridge above 0.")
        if change < tolerance:
            return latest
        history = [*history[-_MEMORY:], (latest.result, changes)]
        state = _extrapolated(state, history)
    raise NoConvergence("the equations did not converge")


def _changes(before: State, after: State) -> Array:
    """Return the changes of all the unknowns as one vector, with the scores' in standard deviations."""
    deviations = np.sqrt(Scores(after.m, after.root).pair_variance + Scores(before.m, before.root).pair_variance)
    leads, earlier_leads = (np.diag(m)[:, None] - m for m in (after.m, before.m))
    of_leads = (leads - earlier_leads) / np.maximum(deviations, np.abs(leads) / _SURE)
    np.fill_diagonal(deviations, np.inf)
    units = np.sqrt(deviations.min(axis=1))
    of_root = (after.root - before.root) / np.outer(units, units)
    return np.concatenate([of_leads, of_root, after.log_V - before.log_V]).ravel()


def _extrapolated(state: State, history: list[tuple[State, Array]]) -> State:
    """Return the mix of the last rounds' results whose changes cancel best, which is Anderson's method."""
    results, changes = map(np.array, zip(*history))
    plain = results[-1] - state
    step = plain / 2
    if len(history) > 1:
        weights = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
        step = plain - np.tensordot(weights, np.diff(results, axis=0), 1)
        # A `V` that shrinks at a steady rate has no fixed point ahead, and the mix would turn back to look for one.
        if np.vdot(step[-1], plain[-1]) < 0:
            step = plain
    return State(*(state + step * _LONGEST_STEP / max(np.abs(step[-1]).max(), _LONGEST_STEP)))


@lru_cache(maxsize=8)
def _normal_points(dim: int, count: int) -> Array:
    """Return quasi-random normal points (dim, count) whose first three moments are exact.

    So the equations are exact where every constraint is tight, since the forces are then linear.
    """
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dim, rng=0).random(count // 2)).T
    points = np.hstack([half, -half])
    return of_eigenvalues(lambda values: values**-0.5, points @ points.T / count) @ points
