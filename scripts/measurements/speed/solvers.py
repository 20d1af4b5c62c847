"""The margin solver against its peers. Every timed solve starts from the kernel, with nothing cached."""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cholesky

import tailmargin as tm
from measurements.speed.timing import interleaved, isolated, timed
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.experiment.kernels import KernelLearner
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
Kernels = dict[str, tuple[Array, Array]]  # each kernel (n, n) with its labels (n,)


def _simulated_kernels() -> Kernels:
    mixtures = {
        "simulated, d=1e5": tm.Mixture([5, 50, 100, 200], 0.5, 1e5),
        "simulated, 100 classes, d=5e3": tm.Mixture(profile_counts("exponential", 100, 64, 20), 2.0, 5e3),
    }
    samples = {name: Sample.draw(mixture, 0) for name, mixture in mixtures.items()}
    return {name: (gram(sample.features), sample.labels) for name, sample in samples.items()}


def _real_kernels(embeddings: Path | None) -> Kernels:
    cifar = ["dataset=features", f"dataset.path='{embeddings}'"] if embeddings else ["dataset=cifar10"]
    datasets = {
        f"cifar10 {'embeddings' if embeddings else 'pixels'}": cifar,
        "fashion_mnist": ["dataset=fashion_mnist"],
        "mnist": ["dataset=mnist"],
    }
    return {
        f"{name}, {profile}": _kernel([*overrides, f"dataset.profile={profile}", "dataset.test_counts=1"])
        for name, overrides in datasets.items()
        for profile in ("exponential", "modified")
    }


def _kernel(overrides: list[str]) -> tuple[Array, Array]:
    """Return the kernel and the labels that the run with these `overrides` trains on."""
    settings = settings_of(compose(overrides))
    shared = Shared()
    learner = settings.learner(settings.data(shared), shared)
    assert isinstance(learner, KernelLearner)
    return learner.problem.K, learner.problem.data.train.labels


def _quality(scores: Array, norm: float, y: Array) -> tuple[float, float]:
    """Return the objective once rescaled to meet the constraints, and the smallest margin before that."""
    own = scores[np.arange(len(y)), y]
    is_own = np.eye(scores.shape[1], dtype=bool)[y]
    margin = float((own - np.where(is_own, -np.inf, scores).max(axis=1)).min())
    return norm / margin**2, margin


def _liblinear(K: Array, y: Array, bound: float) -> tuple[float, float, float]:
    """Return what `_solve` does, at the loosest tolerance that comes within the gap of the lower `bound`."""
    from sklearn.svm import LinearSVC

    def fit(tol: float) -> tuple[Array, Array]:
        factor = cholesky(K + 1, lower=True, check_finite=False)
        model = LinearSVC(
            multi_class="crammer_singer", C=1e6, fit_intercept=False, tol=tol, max_iter=10**6, random_state=0
        )
        return factor, model.fit(factor, y).coef_

    for tol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8):
        seconds, (factor, weights) = timed(partial(fit, tol), 3, 1.5)
        objective, margin = _quality(factor @ weights.T, float((weights**2).sum()), y)
        if 1 - bound / objective <= GAP:
            break
    return seconds, objective, margin


def _solve(solver: str, K: Array, y: Array, bound: float) -> tuple[float, float, float]:
    """Return the seconds, the objective and the smallest margin for cross-entropy with rho = 1."""
    warnings.simplefilter("ignore")
    if solver == "one Cholesky":
        return timed(lambda: cholesky(K, check_finite=False))[0], np.nan, np.nan
    if solver == "liblinear":
        return _liblinear(K, y, bound)
    if solver == "tailmargin":
        seconds, result = timed(lambda: tm.solve_margin(K, y, rho=1.0, tol=GAP), 11)
    else:
        import cvxpy  # noqa: F401 - not part of the solve

        seconds, result = timed(lambda: solve_with_cvxpy(K, y, rho=1.0, backend=solver, **CVXPY_OPTIONS[solver]), 1)
    return seconds, *_quality(K @ result.coef + result.bias, result.objective, y)


def _rows(name: str, K: Array, y: Array, peers: list[str], timeout: float) -> Iterator[list[object]]:
    reference = tm.solve_margin(K, y, rho=1.0, tol=1e-9)
    bound = reference.objective * (1 - reference.gap)
    ours = np.nan
    for solver in ("tailmargin", "one Cholesky", *peers):
        say(f"{name}: {solver}")
        try:
            (seconds, objective, margin), peak = isolated(partial(_solve, solver, K, y, bound), timeout)
        except multiprocessing.TimeoutError:
            yield [name, len(y), solver, f"> {timeout:.0f}", None, None, None, None, None]
            continue
        if solver == "tailmargin":
            ours = seconds
        cost = [f"{seconds:.3g}", f"{seconds / ours:,.1f}", f"{peak:.2f}"]
        quality = [f"{objective:.7g}", f"{1 - bound / objective:.0e}", f"{margin:.7f}"]
        yield [name, len(y), solver, *cost, *([None] * 3 if np.isnan(objective) else quality)]


def against_peers(embeddings: Path | None, slow: str, backends: Sequence[str], timeout: float) -> None:
    rows: list[list[object]] = []
    for name, (K, y) in (_simulated_kernels() | _real_kernels(embeddings)).items():
        is_headline = name == "simulated, d=1e5" or (name.startswith("cifar10") and name.endswith("exponential"))
        peers = []
        if slow == "all" or y.max() < 10:
            peers.append("liblinear")
        if slow == "all" or (slow == "headline" and is_headline):
            peers += backends
        rows += _rows(name, K, y, peers, timeout)
    header = ["kernel", "N", "solver", "seconds", "ratio", "peak GB", "objective", "gap", "smallest margin"]
    print_table(header, rows, left=(0, 2))


def _seconds_to_sweep(kind: str, K: Array, y: Array) -> float:
    adjustments = [tm.Adjustment(np.bincount(y) ** -gamma) for gamma in np.linspace(0, 1, 11)]
    start = time.perf_counter()
    solver = None
    for adjustment in adjustments:
        if solver is None or kind == "separate":
            solver = tm.MarginSolver(K, y, warm_start=kind == "warm")
        solver.solve(adjustment, 1.0)
    return time.perf_counter() - start


def sweeps(embeddings: Path | None) -> None:
    """Eleven gammas from 0 to 1. Each timed sweep includes its factorisations."""
    rows = []
    for name, (K, y) in _real_kernels(embeddings).items():
        timers = [partial(_seconds_to_sweep, kind, K, y) for kind in ("separate", "cold", "warm")]
        separate, cold, warm = interleaved(5, *timers)
        rows.append([name, separate, cold, f"{separate / cold:.1f}", warm, f"{separate / warm:.1f}"])
    print_table(["kernel", "11 solves, s", "shared factors, s", "ratio", "and warm starts, s", "ratio"], rows)


def _whole_run(n_max: int) -> tuple[int, float]:
    """Return the training rows and the seconds of the solve."""
    overrides = ["dataset=cifar_lt", f"dataset.n_max={n_max}"]
    with tempfile.TemporaryDirectory() as folder:
        results = run(settings_of(compose(overrides)), Job(Path(folder)), Shared())
    seconds = results.solver["seconds"]
    if seconds < 1:  # one timing of a short solve is mostly noise
        K, y = _kernel(overrides)
        seconds = timed(lambda: tm.solve_margin(K, y, results.adjustment, 1.0), 11)[0]
    assert results.solver["converged"]
    return int(results.counts.sum()), seconds


def large() -> None:
    """Margin adjustment on CIFAR-10-LT pixels. The memory is the whole run's, from reading images to test errors."""
    outcomes = [isolated(partial(_whole_run, n_max)) for n_max in (500, 5000)]
    (_, of_smallest), _ = outcomes[0]
    table = [[rows, seconds, f"{seconds / of_smallest:.0f}", f"{peak:.2f}"] for (rows, seconds), peak in outcomes]
    print_table(["N", "solve, s", "ratio", "peak GB"], table)
