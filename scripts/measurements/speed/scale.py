"""The field's real sizes. Each measurement has one core and a process of its own."""

import contextlib
import io
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import tailmargin as tm
from measurements.problems.draws import draw_sizes, pool_of, published_split
from measurements.problems.tables import read_table
from measurements.speed.timing import T, isolated
from measurements.speed.tuned_fit import EMBEDDINGS
from tailmargin.checks import Array
from tailmargin.cli import main
from tailmargin.datasets.draws import profile_counts
from tailmargin.margin.space import Space
from tailmargin.terminal import print_table


def _on_one_core(work: Callable[[], T]) -> T:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return work()


def _measured(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of `work`, and its peak memory in GB."""
    return isolated(partial(_on_one_core, work))


class _Fit(NamedTuple):
    seconds: float
    worst: float
    balanced: float


def _fit(model: BaseEstimator, X: Array, y: Array, X_test: Array, y_test: Array) -> _Fit:
    start = time.process_time()
    model.fit(X, y)
    seconds = time.process_time() - start
    errors = tm.Errors.from_predictions(y_test, model.predict(X_test), np.bincount(y))
    return _Fit(seconds, errors.worst_class_error, errors.balanced_error)


def _fit_set(model: BaseEstimator, name: str, folder: Path) -> _Fit:
    problem = published_split(name, folder)
    return _fit(model, problem.X, problem.y, problem.X_test, problem.y_test)


def _fit_rows(count: int) -> _Fit:
    rng = np.random.default_rng(0)
    shares = np.array([0.7, 0.2, 0.07, 0.02, 0.008, 0.002])
    centres = rng.normal(size=(6, 2, 30)) * 0.5  # two clusters a class
    units = rng.lognormal(size=30)

    def sample(y: Array) -> tuple[Array, Array]:
        return (centres[y, rng.integers(2, size=len(y))] + rng.normal(size=(len(y), 30))) * units, y

    train = sample(rng.choice(6, count, p=shares))
    test = sample(np.repeat(range(6), 2000))
    return _fit(tm.TailMarginClassifier(), *train, *test)


def rows() -> None:
    """Default fits on a simulated table of 30 columns and 6 classes."""
    small, small_peak = _measured(partial(_fit_rows, 10**5))
    large, large_peak = _measured(partial(_fit_rows, 10**6))
    table = [["100,000", "", *small, small_peak], ["1,000,000", large.seconds / small.seconds, *large, large_peak]]
    print_table(["rows", "ratio", "seconds", "worst", "balanced", "peak GB"], table)


def _command(*words: str) -> float:
    start = time.process_time()
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        main(list(words))
    return time.process_time() - start


def commands() -> None:
    """`tailmargin fit` on all of `fars`, and `predict` on a tenth of it, all of it and three copies."""
    frame, y = read_table("fars")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/fars.csv"
        model = f"{folder}/model"
        frame.assign(label=y).to_csv(path, index=False)
        table = [["fit", len(y), *_measured(partial(_command, "fit", path, "--label", "label", "--out", model))]]
        for count in (len(y) // 10, len(y), 3 * len(y)):
            frame.iloc[np.arange(count) % len(y)].to_csv(path, index=False)
            table.append(["predict", count, *_measured(partial(_command, "predict", model, path))])
    print_table(["fars", "rows", "seconds", "peak GB"], table)


def _train_py(path: Path) -> tuple[float, list[object]]:
    """Return the seconds, and then the gap, the balanced error and its prediction."""
    start = time.process_time()
    overrides = ["backbone=linear", "solver=exact", "solver.tol=1e-3", "backbone.ridge=1", "loss.gamma=0.5"]
    results = tm.run("dataset=features", f"dataset.path={path}", *overrides, "logger=csv", f"hydra.run.dir={path}-run")
    seconds = time.process_time() - start
    assert results.theory is not None
    return seconds, [f"{results.solver['gap']:.1e}", results.test.balanced_error, results.theory.balanced_error]


def _logistic(path: Path) -> tuple[float, list[object]]:
    data = np.load(path)
    model = LogisticRegression(C=100, max_iter=100, tol=0, class_weight="balanced")
    fit = _fit(model, data["X_train"], data["y_train"], data["X_test"], data["y_test"])
    return fit.seconds, [f"{model.n_iter_[0]} iterations", fit.balanced, None]


def _imagenet_lt_counts() -> Array:
    """Return 1,000 class sizes of 1,280 down to 5. Bending the exponential profile gives ImageNet-LT's total."""
    total = 115_846
    places = np.linspace(0, 1, 1000)
    profiles = (np.rint(1280 * 256.0 ** -(places**bend)).astype(int) for bend in np.linspace(0.3, 1, 2000))
    counts = min(profiles, key=lambda counts: abs(counts.sum() - total))
    counts[1] += total - counts.sum()
    return counts


def _write_like_imagenet_lt(path: Path) -> None:
    """Write simulated unit features. Classes come in families of ten, and the noise is far from isotropic."""
    rng = np.random.default_rng(0)
    families = rng.normal(size=(100, 384)).repeat(10, axis=0)[rng.permutation(1000)]
    means = 0.8 * families + 0.3 * rng.normal(size=(1000, 384))
    noise = 8 * np.arange(1, 385) ** -0.3

    def sample(sizes: Array | int) -> tuple[Array, Array]:
        y = np.repeat(range(1000), sizes)
        X = means[y] * noise / 2 + rng.normal(size=(len(y), 384)) * noise
        return (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32), y

    X_train, y_train = sample(_imagenet_lt_counts())
    X_test, y_test = sample(20)
    np.savez(path, X_train=X_train, y_train=y_train, X_test=X_test, y_test=y_test)


def classes() -> None:
    """`train.py` against logistic regression, in ImageNet-LT's shape: 115,846 rows of 384, in 1,000 classes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "features.npz"
        _write_like_imagenet_lt(path)
        (ours, our_figures), our_peak = _measured(partial(_train_py, path))
        (theirs, their_figures), their_peak = _measured(partial(_logistic, path))
    table = [
        ["train.py", ours / theirs, ours, *our_figures, our_peak],
        ["LogisticRegression", "", theirs, *their_figures, their_peak],
    ]
    print_table(["", "ratio", "seconds", "gap", "balanced", "predicted", "peak GB"], table)


def _difference_of_objectives(name: str, folder: Path) -> float:
    pool = pool_of(name, folder)
    problem = draw_sizes(pool, profile_counts("exponential", pool.labels.max() + 1, 60, 10), seed=0)
    X = problem.X
    y = problem.y
    adjustment = tm.Adjustment(np.bincount(y) ** -0.5)
    ridge = 0.3 * float(X.var(axis=0).sum())
    kernel, features = (Space(X, y, None, rank).problem(ridge).solve(adjustment, 1.0, 1e-6) for rank in ("full", "low"))
    return abs(features.objective / kernel.objective - 1)


def forms(folder: Path) -> None:
    """The solver on features against the one on the kernel, and default fits at a low rank against exact ones."""
    table = []
    for name in EMBEDDINGS:
        low, low_peak = _measured(partial(_fit_set, tm.TailMarginClassifier(rank="low"), name, folder))
        full, full_peak = _measured(partial(_fit_set, tm.TailMarginClassifier(rank="full"), name, folder))
        difference, _ = _measured(partial(_difference_of_objectives, name, folder))
        table.append([name, f"{difference:.0e}", "low", *low, low_peak])
        table.append(["", "", "full", *full, full_peak])
    print_table(["data", "linear objectives differ by", "rank", "seconds", "worst", "balanced", "peak GB"], table)
