"""The margin solver against its peers. Every timed solve starts from the kernel, with nothing cached."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from timing import isolated, timed

import tailmargin as tm
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of
from tailmargin.linalg import gram
from tailmargin.margin.reference import solve_with_cvxpy
from tailmargin.terminal import print_table, say
from tailmargin.theory.simulate import Sample
from tailmargin.training.settings import Job

GAP = 1e-6
CVXPY_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_rel": 1e-7, "tol_gap_abs": 1e-12, "tol_feas": 1e-7},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 100_000},
    "HIGHS": {},
}
Kernels = dict[str, tuple[Array, Array]]


def kernels(embeddings: Path | None) -> Kernels:
    found = {}
    for name, mixture in (
        ("simulated, d=1e5", tm.Mixture([5, 50, 100, 200], 0.5, 1e5)),
        ("simulated, 100 classes, d=5e3", tm.Mixture(profile_counts("exponential", 100, 64, 20), 2.0, 5e3)),
    ):
        sample = Sample.draw(mixture, 0)
        found[name] = gram(sample.features), sample.labels
    for name, problem in real_problems(embeddings):
        found[name] = problem.K, problem.data.train.labels
    return found


def real_problems(embeddings: Path | None) -> Iterator[tuple[str, Problem]]:
    cifar = ["dataset=features", f"dataset.path='{embeddings}'"] if embeddings else ["dataset=cifar10"]
    for name, overrides in (
        (f"cifar10 {'embeddings' if embeddings else 'pixels'}", cifar),
        ("fashion_mnist", ["dataset=fashion_mnist"]),
        ("mnist", ["dataset=mnist"]),
    ):
        for profile in ("exponential", "modified"):
            yield f"{name}, {profile}", _problem([*overrides, f"dataset.profile={profile}", "dataset.test_counts=1"])


def _quality(scores: Array, norm: float, y: Array) -> tuple[float, float]:
    """The objective once rescaled to meet the constraints, and the smallest margin before that."""
    own = scores[np.arange(len(y)), y]
    margin = float((own - np.where(np.eye(scores.shape[1], dtype=bool)[y], -np.inf, scores).max(axis=1)).min())
    return norm / margin**2, margin


def _solve(solver: str, K: Array, y: Array, bound: float) -> tuple[float, float, float]:
    """Seconds, objective and smallest margin for cross-entropy with rho = 1."""
    warnings.simplefilter("ignore")
    if solver == "one Cholesky":
        return timed(lambda: cholesky(K, check_finite=False))[0], np.nan, np.nan
    if solver == "liblinear":
        from sklearn.svm import LinearSVC

        def fit(tol: float) -> tuple[Array, Array]:
            factor = cholesky(K + 1, lower=True, check_finite=False)
            model = LinearSVC(
                multi_class="crammer_singer", C=1e6, fit_intercept=False, tol=tol, max_iter=10**6, random_state=0
            )
            return factor, model.fit(factor, y).coef_

        for tol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8):  # the loosest tolerance that reaches the gap
            seconds, (factor, weights) = timed(lambda tol=tol: fit(tol), 3, 1.5)
            objective, margin = _quality(factor @ weights.T, float((weights**2).sum()), y)
            if 1 - bound / objective <= GAP:
                break
        return seconds, objective, margin
    if solver == "tailmargin":
        seconds, result = timed(lambda: tm.solve_margin(K, y, rho=1.0, tol=GAP), 11)
    else:
        import cvxpy  # noqa: F401 - not part of the solve

        seconds, result = timed(lambda: solve_with_cvxpy(K, y, rho=1.0, backend=solver, **CVXPY_OPTIONS[solver]), 1)
    return seconds, *_quality(K @ result.coef + result.bias, result.objective, y)


def _rows(name: str, K: Array, y: Array, peers: list[str], timeout: float) -> Iterator[list[Any]]:
    reference = tm.solve_margin(K, y, rho=1.0, tol=1e-9)
    bound, ours = reference.objective * (1 - reference.gap), np.nan
    for solver in ("tailmargin", "one Cholesky", *peers):
        say(f"{name}: {solver}")
        outcome = isolated(_solve, solver, K, y, bound, timeout=timeout)
        if outcome is None:
            yield [name, len(y), solver, f"> {timeout:.0f}", None, None, None, None, None]
            continue
        (seconds, objective, margin), memory = outcome
        ours = seconds if solver == "tailmargin" else ours
        quality = (
            [f"{objective:.7g}", f"{1 - bound / objective:.0e}", f"{margin:.7f}"]
            if objective == objective
            else [None] * 3
        )
        yield [name, len(y), solver, f"{seconds:.3g}", f"{seconds / ours:,.1f}", f"{memory:.2f}", *quality]


def against_peers(problems: Kernels, slow: str, backends: list[str], timeout: float) -> None:
    rows = []
    for name, (K, y) in problems.items():
        headline = name == "simulated, d=1e5" or (name.startswith("cifar10") and name.endswith("exponential"))
        peers = ["liblinear"] * bool(y.max() < 10 or slow == "all") + backends * (
            slow == "all" or (slow == "headline" and headline)
        )
        rows += _rows(name, K, y, peers, timeout)
    print_table(
        ["kernel", "N", "solver", "seconds", "ratio", "peak GB", "objective", "gap", "smallest margin"],
        rows,
        left=(0, 2),
    )


def sweeps(problems: Kernels) -> None:
    """Eleven gammas from 0 to 1. Each timed sweep includes its factorisations."""
    rows = []
    for name, (K, y) in problems.items():
        if name.startswith("simulated"):
            continue
        adjustments = [tm.Adjustment(np.bincount(y) ** -gamma) for gamma in np.linspace(0, 1, 11)]

        def sweep(kind: str, K: Array = K, y: Array = y, adjustments: list[tm.Adjustment] = adjustments) -> None:
            solver = None
            for adjustment in adjustments:
                if solver is None or kind == "separate":
                    solver = tm.MarginSolver(K, y, warm_start=kind == "warm")
                solver.solve(adjustment, 1.0)

        # Taking turns keeps a drift in the machine's speed out of the ratios.
        rounds = [[timed(partial(sweep, kind), 1)[0] for kind in ("separate", "cold", "warm")] for _ in range(5)]
        separate, cold, warm = np.median(rounds, axis=0)
        rows.append([name, separate, cold, f"{separate / cold:.1f}", warm, f"{separate / warm:.1f}"])
    print_table(["kernel", "11 solves, s", "shared factors, s", "ratio", "and warm starts, s", "ratio"], rows)


def _problem(overrides: list[str]) -> Problem:
    settings, shared = settings_of(compose(overrides)), Shared()
    learner = settings.learner(settings.data(shared), shared)
    assert isinstance(learner, KernelLearner)
    return learner.problem


def _whole_run(n_max: int) -> tuple[int, float]:
    overrides = ["dataset=cifar_lt", f"dataset.n_max={n_max}"]
    with tempfile.TemporaryDirectory() as folder:
        results = run(settings_of(compose(overrides)), Job(Path(folder)), Shared())
    seconds = results.solver["seconds"]
    if seconds < 1:  # one timing of a short solve is mostly noise
        problem = _problem(overrides)
        seconds = timed(lambda: tm.solve_margin(problem.K, problem.data.train.labels, results.adjustment, 1.0), 11)[0]
    assert results.solver["converged"]
    return int(results.counts.sum()), seconds


def large() -> None:
    """Margin adjustment on CIFAR-10-LT pixels. The memory is the whole run's, from reading images to test errors."""
    outcomes = [outcome for n_max in (500, 5000) if (outcome := isolated(_whole_run, n_max))]
    print_table(
        ["N", "solve, s", "ratio", "peak GB"],
        [
            [rows, seconds, f"{seconds / outcomes[0][0][1]:.0f}", f"{memory:.2f}"]
            for (rows, seconds), memory in outcomes
        ],
    )
