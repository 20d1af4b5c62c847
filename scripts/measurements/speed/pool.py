"""`suggest_labels` and a fit with a pool, against a default fit. Each has a process of its own, with all cores."""

import time
import warnings
from functools import partial

import numpy as np

import tailmargin as tm
from measurements.speed.timing import isolated
from tailmargin.checks import Array
from tailmargin.terminal import print_table

_CLASSES = 50
_FEATURES = 384
_BUDGET = 200


def _embedding(count: int, seed: int) -> tuple[Array, Array]:
    """Return rows and labels with a long tail. As in a real embedding, they vary most in a few directions."""
    scales = np.arange(1, _FEATURES + 1, dtype=np.float32) ** -0.5
    centres = 0.8 * np.random.default_rng(0).standard_normal((_CLASSES, _FEATURES), dtype=np.float32)
    rng = np.random.default_rng(seed)
    shares = np.geomspace(1, 0.05, _CLASSES)
    labels = np.r_[np.tile(np.arange(_CLASSES), 2), rng.choice(_CLASSES, count - 2 * _CLASSES, p=shares / shares.sum())]
    rows = rng.standard_normal((count, _FEATURES), dtype=np.float32)
    for k, centre in enumerate(centres):
        rows[labels == k] += centre
    rows *= scales**0.5
    return rows, labels


def _seconds(task: str, labelled: int, unlabelled: int) -> float:
    warnings.simplefilter("ignore")
    X, y = _embedding(labelled, seed=1)
    pool = _embedding(unlabelled, seed=2)[0] if unlabelled else None
    suggest, classifier = tm.suggest_labels, tm.TailMarginClassifier()  # which imports them
    start = time.perf_counter()
    if task == "suggest":
        assert pool is not None
        suggest(X, y, pool, _BUDGET)
    else:
        classifier.fit(X, y, unlabelled=pool)
    return time.perf_counter() - start


def against_a_default_fit() -> None:
    sizes = [(500, 10**4), (500, 10**5), (500, 10**6), (10**4, 10**5)]
    cases = [("fit", 10**4, 0), *((task, *size) for task in ("suggest", "fit") for size in sizes)]
    outcomes = [isolated(partial(_seconds, *case)) for case in cases]
    without_a_pool, _ = outcomes[0]
    table = [[*case, seconds, seconds / without_a_pool, peak] for case, (seconds, peak) in zip(cases, outcomes)]
    print_table(["task", "labelled", "unlabelled", "seconds", "ratio", "peak GB"], table)
