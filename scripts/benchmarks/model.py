"""Simulation and prediction against the way the paper computes them."""

import math
import subprocess
import sys
from functools import partial

import numpy as np
from timing import timed

import tailmargin as tm
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.margin.reference import solve_with_cvxpy
from tailmargin.terminal import print_table
from tailmargin.theory.predict import expected_scores

COUNTS = [5, 50, 100, 200]


def _papers_simulation(mixture: tm.Mixture, adjustment: tm.Adjustment) -> Array:
    rng, c = np.random.default_rng(0), len(mixture.counts)

    def draw(labels: Array) -> Array:
        points = rng.normal(0, mixture.dim**-0.5, (len(labels), mixture.dim))
        points[:, :c] += mixture.means[labels]
        return points

    y, y_test = np.repeat(range(c), mixture.counts), np.repeat(range(c), 2000 // c)
    X = draw(y)
    fit = solve_with_cvxpy(X @ X.T, y, adjustment, 1.0, tol=1e-4)
    return tm.Errors.from_predictions(
        y_test, (draw(y_test) @ (X.T @ fit.coef) + fit.bias).argmax(axis=1), mixture.counts
    ).class_error


def simulation() -> None:
    """One point of a figure: margin adjustment with a bias, errors included."""
    import cvxpy  # noqa: F401 - not part of the solve

    rows = []
    for dim in (1e5, 1e9):
        mixture = tm.Mixture(COUNTS, 0.5, dim)
        adjustment = tm.tune(mixture, "ma", 1.0)
        seeds = iter(range(100))
        rows.append(
            [
                f"tailmargin, d={dim:.0e}",
                timed(lambda m=mixture, a=adjustment, s=seeds: tm.simulate_errors(m, a, 1.0, next(s)), 51)[0],
            ]
        )
    mixture = tm.Mixture(COUNTS, 0.5, 1e5)
    rows.append(
        [
            "full vectors and CVXPY, d=1e+05",
            timed(lambda: _papers_simulation(mixture, tm.tune(mixture, "ma", 1.0)), 3, 10)[0],
        ]
    )
    print_table(
        ["simulated point", "seconds", "ratio"],
        [[name, f"{seconds:.3g}", f"{seconds / rows[0][1]:,.2f}"] for name, seconds in rows],
    )


def _monte_carlo(mixture: tm.Mixture, adjustment: tm.Adjustment, samples: int) -> Array:
    scores, rng, errors = expected_scores(mixture, adjustment, 1.0), np.random.default_rng(0), []
    for y, mean in enumerate(scores.mean):
        root = np.delete(scores.root[:, [y]] - scores.root, y, axis=1)
        wins = sum(
            (rng.multivariate_normal(np.delete(mean[y] - mean, y), root.T @ root, 10**6) >= 0).all(axis=1).sum()
            for _ in range(samples // 10**6)
        )
        errors.append(1 - wins / (samples // 10**6 * 10**6))
    return np.array(errors)


def prediction() -> None:
    mixture = tm.Mixture(COUNTS, [0.5, 0.3, 0.2, 0.1], 1e5)
    adjustment = tm.tune(mixture, "ma", 1.0)
    ours, errors = timed(lambda: tm.predict_errors(mixture, adjustment, 1.0), 51)
    # Enough samples for a standard error of 1e-4, which is generous: ours is within 1e-4.
    samples = math.ceil((errors.class_error * (1 - errors.class_error)).max() / 1e-4**2)
    theirs, sampled = timed(lambda: _monte_carlo(mixture, adjustment, samples), 1)
    print_table(
        ["prediction, 4 classes", "seconds", "ratio", "largest difference"],
        [
            ["tailmargin", f"{ours:.3g}", "1", None],
            [
                f"Monte Carlo, {samples:.1e} samples a class",
                f"{theirs:.3g}",
                f"{theirs / ours:,.0f}",
                f"{np.abs(sampled - errors.class_error).max():.0e}",
            ],
        ],
    )
    rows = []
    for c in (10, 100, 1000):
        many = tm.Mixture(profile_counts("exponential", c, 500, 100), 1.0, 1e5)
        cases = [
            (tm.tune(many, how, rho, gamma=0.5), rho) for how, rho in (("ma", math.inf), ("la", 1.0), ("cdt", math.inf))
        ]
        rows.append([c, *(f"{timed(partial(tm.predict_errors, many, *case), 5, 1)[0]:.2g}" for case in cases)])
    print_table(["classes", "MA, s", "LA with a bias, s", "CDT, s"], rows)
    rows = []
    for counts in (COUNTS, profile_counts("exponential", 10, 500, 100).tolist()):
        command = [sys.executable, "-m", "tailmargin.cli", "advise", "--counts", *map(str, counts), "--signals", "0.5"]
        rows.append(
            [len(counts), timed(lambda command=command: subprocess.run(command, check=True, capture_output=True), 3)[0]]
        )
    print_table(["classes", "tailmargin advise, s"], rows)
