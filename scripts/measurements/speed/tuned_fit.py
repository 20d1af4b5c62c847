"""The default fit, with its tuning and estimates: against logistic regression, and beside another process."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

import tailmargin as tm
from measurements.metrics import class_errors
from measurements.problems.draws import Problem, published_split
from measurements.speed.timing import interleaved, isolated
from tailmargin.checks import Array
from tailmargin.terminal import print_table

EMBEDDINGS = ("cifar10_efficientnet", "banking77", "cifar100_dinov2")
_ROUNDS = 7


def _fitting(model: BaseEstimator, X: Array, y: Array, threads: int | None) -> Callable[[], float]:
    """Return a function that fits the `model` on so many `threads`, or on all, and returns the seconds it took."""

    def seconds() -> float:
        with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
            start = time.perf_counter()
            model.fit(X, y)
            return time.perf_counter() - start

    return seconds


def _errors(model: BaseEstimator, X_test: Array, y_test: Array) -> list[str]:
    errors = class_errors(y_test, model.predict(X_test))
    return [f"{errors.max():.4f}", f"{errors.mean():.4f}"]


def _compared(problem: Problem) -> dict[str, tuple[float, float, list[str]]]:
    """Return for each number of threads our seconds, the untuned regression's, and the errors of both."""
    ours = tm.TailMarginClassifier()
    untuned = LogisticRegression(C=10, class_weight="balanced")
    by_threads = {}
    for threads in (1, None):
        own, theirs = interleaved(
            _ROUNDS,
            _fitting(ours, problem.X, problem.y, threads),
            _fitting(untuned, normalize(problem.X), problem.y, threads),
        )
        own_errors = _errors(ours, problem.X_test, problem.y_test)
        their_errors = _errors(untuned, normalize(problem.X_test), problem.y_test)
        by_threads[str(threads or "all")] = own, theirs, [*own_errors, *their_errors]
    return by_threads


def against_logistic_regression(folder: Path) -> None:
    """Print the fit beside one untuned regression on unit rows, on one thread and on all, and beside the tuned one."""
    untuned = []
    tuned = []
    for name in EMBEDDINGS:
        problem = published_split(name, folder)
        by_threads, peak = isolated(partial(_compared, problem))
        for threads, (own, theirs, errors) in by_threads.items():
            untuned.append([name, threads, own, theirs, own / theirs, *errors, peak])
        on_one, _, _ = by_threads["1"]
        searched = LogisticRegressionCV(class_weight="balanced")
        seconds = _fitting(searched, problem.X, problem.y, 1)()
        tuned.append([name, seconds, on_one / seconds, *_errors(searched, problem.X_test, problem.y_test)])
    header = ["data", "threads", "ours, s", "theirs, s", "ratio", "worst", "balanced", "their worst", "their balanced"]
    print_table([*header, "peak GB"], untuned, left=(0, 1))
    print_table(["data", "LogisticRegressionCV on one thread, s", "ratio", "worst", "balanced"], tuned)


@contextmanager
def _one_core_taken() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            yield
        finally:
            other.kill()


def _many_classes() -> tuple[Array, Array]:
    """Return simulated embeddings of 150 classes, with 100 down to 10 rows."""
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(np.arange(150), np.geomspace(100, 10, 150).astype(int)))
    return (0.25 * rng.normal(size=(150, 384))[y] + rng.normal(size=(len(y), 384))) * np.arange(1, 385) ** -0.2, y


def _on_all_and_on_one(X: Array, y: Array) -> list[float]:
    return interleaved(_ROUNDS, *(_fitting(tm.TailMarginClassifier(), X, y, threads) for threads in (None, 1)))


def on_a_busy_machine(folder: Path) -> None:
    """Print the fit's time with all threads and with one, while another process keeps a core busy."""
    problems = {name: published_split(name, folder) for name in EMBEDDINGS}
    sets = {name: (problem.X, problem.y) for name, problem in problems.items()}
    sets["150 simulated classes"] = _many_classes()
    table = []
    with _one_core_taken():
        for name, (X, y) in sets.items():
            (on_all, on_one), peak = isolated(partial(_on_all_and_on_one, X, y))
            table.append([name, len(y), on_all, on_one, on_all / on_one, peak])
    print_table(["data", "rows", "all threads, s", "one thread, s", "ratio", "peak GB"], table)
