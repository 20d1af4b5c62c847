"""Simulation and prediction against the way the paper computes them."""

import itertools
import math
import subprocess
import sys

import numpy as np

import tailmargin as tm
from measurements.speed.timing import timed
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.margin.reference import solve_with_cvxpy
from tailmargin.terminal import print_table
from tailmargin.theory.class_means import expected_scores

_COUNTS = [5, 50, 100, 200]
_BLOCK = 10**6  # samples at once


def _papers_simulation(mixture: tm.Mixture, adjustment: tm.Adjustment) -> Array:
    rng = np.random.default_rng(0)
    c = len(mixture.counts)

    def draw(labels: Array) -> Array:
        points = rng.normal(0, mixture.dim**-0.5, (len(labels), mixture.dim))
        points[:, :c] += mixture.means[labels]
        return points

    y = np.repeat(range(c), mixture.counts)
    y_test = np.repeat(range(c), 2000 // c)
    X = draw(y)
    fit = solve_with_cvxpy(X @ X.T, y, adjustment, 1.0, tol=1e-4)
    scores = draw(y_test) @ (X.T @ fit.coef) + fit.bias
    return tm.Errors.from_predictions(y_test, scores.argmax(axis=1), mixture.counts).class_error


def _seconds_to_simulate(dim: float) -> float:
    mixture = tm.Mixture(_COUNTS, 0.5, dim)
    adjustment = tm.tune(mixture, "ma", 1.0)
    seeds = itertools.count()
    return timed(lambda: tm.simulate_errors(mixture, adjustment, 1.0, next(seeds)), 51)[0]


def simulation() -> None:
    """One point of a figure: margin adjustment with a bias, errors included."""
    import cvxpy  # noqa: F401 - not part of the solve

    times = {f"tailmargin, d={dim:.0e}": _seconds_to_simulate(dim) for dim in (1e5, 1e9)}
    mixture = tm.Mixture(_COUNTS, 0.5, 1e5)
    theirs, _ = timed(lambda: _papers_simulation(mixture, tm.tune(mixture, "ma", 1.0)), 3, 10)
    times["full vectors and CVXPY, d=1e+05"] = theirs
    ours = times["tailmargin, d=1e+05"]
    rows = [[name, f"{seconds:.3g}", f"{seconds / ours:,.2f}"] for name, seconds in times.items()]
    print_table(["simulated point", "seconds", "ratio"], rows)


def _monte_carlo(mixture: tm.Mixture, adjustment: tm.Adjustment, samples: int) -> Array:
    scores = expected_scores(mixture, adjustment, 1.0)
    rng = np.random.default_rng(0)
    blocks = samples // _BLOCK
    errors = []
    for y, mean in enumerate(scores.mean):
        root = np.delete(scores.root[:, [y]] - scores.root, y, axis=1)
        wins = 0
        for _ in range(blocks):
            margins = rng.multivariate_normal(np.delete(mean[y] - mean, y), root.T @ root, _BLOCK)
            wins += (margins >= 0).all(axis=1).sum()
        errors.append(1 - wins / (blocks * _BLOCK))
    return np.array(errors)


def _print_against_monte_carlo() -> None:
    mixture = tm.Mixture(_COUNTS, [0.5, 0.3, 0.2, 0.1], 1e5)
    adjustment = tm.tune(mixture, "ma", 1.0)
    ours, errors = timed(lambda: tm.predict_errors(mixture, adjustment, 1.0, theory="paper"), 51)
    # Enough samples for a standard error of 1e-4, which is generous: ours is within 1e-4.
    samples = math.ceil((errors.class_error * (1 - errors.class_error)).max() / 1e-4**2)
    theirs, sampled = timed(lambda: _monte_carlo(mixture, adjustment, samples), 1)
    difference = np.abs(sampled - errors.class_error).max()
    rows = [
        ["the paper's theory", f"{ours:.3g}", "1", "-"],
        [f"Monte Carlo, {samples:.1e} samples a class", f"{theirs:.3g}", f"{theirs / ours:,.0f}", f"{difference:.0e}"],
    ]
    print_table(["prediction, 4 classes", "seconds", "ratio", "largest difference"], rows)


def _seconds_to_predict(theory: str, classes: int, dim: float, method: str, rho: float) -> float:
    mixture = tm.Mixture(profile_counts("exponential", classes, 500, 100), 1.0, dim)
    ridge = 0.1 if theory == "full" and dim < mixture.counts.sum() else 0.0
    adjustment = tm.tune(mixture, method, rho, gamma=0.5)
    return timed(lambda: tm.predict_errors(mixture, adjustment, rho, ridge, theory), 5, 1)[0]


def _seconds_to_advise(counts: list[int]) -> float:
    command = [sys.executable, "-m", "tailmargin.cli", "advise", "--counts", *map(str, counts), "--signals", "0.5"]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True), 3)[0]


def prediction() -> None:
    _print_against_monte_carlo()

    cases = (("ma", math.inf), ("la", 1.0), ("cdt", math.inf))
    sizes = [*itertools.product(["full"], (10, 100), (300, 1e4, 1e5, 1e9)), ("paper", 1000, 1e5)]
    rows = [[*map(str, size), *(f"{_seconds_to_predict(*size, *case):.2g}" for case in cases)] for size in sizes]
    print_table(["theory", "classes", "d", "MA, s", "LA with a bias, s", "CDT, s"], rows)

    profiles = (_COUNTS, profile_counts("exponential", 10, 500, 100).tolist())
    print_table(["classes", "tailmargin advise, s"], [[len(counts), _seconds_to_advise(counts)] for counts in profiles])
