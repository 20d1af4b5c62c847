"""The field's real sizes. Each measurement has one core and a process of its own."""

import contextlib
import io
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from problems.draws import draw_sizes, pool_of
from problems.tables import read_table
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
from timing import isolated
from tuned_fit import EMBEDDINGS

import tailmargin as tm
from tailmargin.checks import Array
from tailmargin.cli import main
from tailmargin.datasets.draws import profile_counts
from tailmargin.margin.space import Space
from tailmargin.terminal import print_table


def _on_one_core(work: Callable[..., Any], *arguments: Any) -> Any:
    with threadpool_limits(1), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return work(*arguments)


def _measured(work: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """What `work` returns, and the peak memory in GB."""
    outcome = isolated(_on_one_core, work, *arguments)
    assert outcome is not None
    return [*outcome[0], outcome[1]]


def _fit(model: Any, X: Array, y: Array, X_test: Array, y_test: Array) -> list[float]:
    start = time.process_time()
    model.fit(X, y)
    seconds, errors = (
        time.process_time() - start,
        tm.Errors.from_predictions(y_test, model.predict(X_test), np.bincount(y)),
    )
    return [seconds, errors.worst_class_error, errors.balanced_error]


def _fit_set(model: Any, name: str, folder: Path) -> list[float]:
    pool = pool_of(name, folder)
    tested = pool.is_test
    return _fit(model, pool.features[~tested], pool.labels[~tested], pool.features[tested], pool.labels[tested])


def _fit_rows(count: int) -> list[float]:
    rng, shares = np.random.default_rng(0), np.array([0.7, 0.2, 0.07, 0.02, 0.008, 0.002])
    centres, units = rng.normal(size=(6, 2, 30)) * 0.5, rng.lognormal(size=30)  # two clusters a class

    def sample(y: Array) -> tuple[Array, Array]:
        return (centres[y, rng.integers(2, size=len(y))] + rng.normal(size=(len(y), 30))) * units, y

    return _fit(tm.TailMarginClassifier(), *sample(rng.choice(6, count, p=shares)), *sample(np.repeat(range(6), 2000)))


def _command(*words: str) -> list[Any]:
    start = time.process_time()
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        main(list(words))
    return [time.process_time() - start]


def commands() -> None:
    """`tailmargin fit` on all of `fars`, and `predict` on a tenth of it, all of it and three copies."""
    with tempfile.TemporaryDirectory() as folder:
        (frame, y), path, model = read_table("fars"), f"{folder}/fars.csv", f"{folder}/model"
        frame.assign(label=y).to_csv(path, index=False)
        table = [["fit", len(y), *_measured(_command, "fit", path, "--label", "label", "--out", model)]]
        for count in (len(y) // 10, len(y), 3 * len(y)):
            frame.iloc[np.arange(count) % len(y)].to_csv(path, index=False)
            table.append(["predict", count, *_measured(_command, "predict", model, path)])
    print_table(["fars", "rows", "seconds", "peak GB"], table)


def rows() -> None:
    """Default fits on a simulated table of 30 columns and 6 classes."""
    small, large = (_measured(_fit_rows, count) for count in (10**5, 10**6))
    table = [["100,000", "", *small], ["1,000,000", large[0] / small[0], *large]]
    print_table(["rows", "ratio", "seconds", "worst", "balanced", "peak GB"], table)


def _train_py(path: str) -> list[Any]:
    start = time.process_time()
    overrides = ["backbone=linear", "solver=exact", "solver.tol=1e-3", "backbone.ridge=1", "loss.gamma=0.5"]
    results = tm.run("dataset=features", f"dataset.path={path}", *overrides, "logger=csv", f"hydra.run.dir={path}-run")
    assert results.theory is not None
    return [
        time.process_time() - start,
        f"{results.solver['gap']:.1e}",
        results.test.balanced_error,
        results.theory.balanced_error,
    ]


def _logistic(path: str) -> list[Any]:
    data, model = np.load(path), LogisticRegression(C=100, max_iter=100, tol=0, class_weight="balanced")
    seconds, _, balanced = _fit(model, *(data[key] for key in ("X_train", "y_train", "X_test", "y_test")))
    return [seconds, f"{model.n_iter_[0]} iterations", balanced, None]


def classes() -> None:
    """Simulated unit features in ImageNet-LT's shape: 115,846 by 384, in 1,000 classes of 1,280 down to 5."""
    rng = np.random.default_rng(0)
    # Bending the exponential profile gives ImageNet-LT's total.
    counts = min(
        (np.rint(1280 * 256.0 ** -(np.linspace(0, 1, 1000) ** bend)).astype(int) for bend in np.linspace(0.3, 1, 2000)),
        key=lambda counts: abs(counts.sum() - 115_846),
    )
    counts[1] += 115_846 - counts.sum()
    # Classes come in families of ten, and the noise is far from isotropic.
    means = 0.8 * rng.normal(size=(100, 384)).repeat(10, axis=0)[rng.permutation(1000)] + 0.3 * rng.normal(
        size=(1000, 384)
    )
    arrays, noise = {}, 8 * np.arange(1, 385) ** -0.3
    for split, sizes in (("train", counts), ("test", 20)):
        y = arrays[f"y_{split}"] = np.repeat(range(1000), sizes)
        X = means[y] * noise / 2 + rng.normal(size=(len(y), 384)) * noise
        arrays[f"X_{split}"] = (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/features.npz", **arrays)
        ours, theirs = (_measured(work, path) for work in (_train_py, _logistic))
    header = ["", "ratio", "seconds", "gap", "balanced", "predicted", "peak GB"]
    print_table(header, [["train.py", ours[0] / theirs[0], *ours], ["LogisticRegression", "", *theirs]])


def _objectives(name: str, folder: Path) -> list[str]:
    pool = pool_of(name, folder)
    problem = draw_sizes(pool, profile_counts("exponential", pool.labels.max() + 1, 60, 10), seed=0)
    X, y = problem.X, problem.y
    adjustment, ridge = tm.Adjustment(np.bincount(y) ** -0.5), 0.3 * float(X.var(axis=0).sum())
    kernel, features = (Space(X, y, None, rank).problem(ridge).solve(adjustment, 1.0, 1e-6) for rank in ("full", "low"))
    return [f"{abs(features.objective / kernel.objective - 1):.0e}"]


def forms(folder: Path) -> None:
    """The solver on features against the one on the kernel, and default fits at a low rank against exact ones."""
    table = []
    for name in EMBEDDINGS:
        low, full = (_measured(_fit_set, tm.TailMarginClassifier(rank=rank), name, folder) for rank in ("low", "full"))
        table += [[name, _measured(_objectives, name, folder)[0], "low", *low], ["", "", "full", *full]]
    print_table(["data", "linear objectives differ by", "rank", "seconds", "worst", "balanced", "peak GB"], table)
