"""The imbalanced problems of the comparison. A seed shuffles which classes are rare and draws the examples."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from sklearn import datasets

from tailmargin.checks import Array
from tailmargin.data.dataset import Dataset
from tailmargin.data.features import load_features
from tailmargin.data.images import Images
from tailmargin.data.named import load_named
from tailmargin.data.profiles import profile_counts

IMAGE_SETS = ("cifar10", "fashion_mnist", "mnist")
PAPER_SHAPES = ("exponential", "modified")
SHAPES = {
    "exponential": profile_counts("exponential", 10, 500, 100),
    "modified": profile_counts("modified", 10, 500, 100),
    "step": profile_counts("step", 10, 200, 20),
    "mild": profile_counts("exponential", 10, 200, 5),
    "small": profile_counts("exponential", 10, 100, 20),
    "four": np.array([300, 100, 30, 6]),
    "two": np.array([300, 10]),
}
TABLES = {"breast_cancer": [140, 12], "wine": [28, 12, 5], "diabetes": [90, 35, 12]}
_TESTED = 400


@dataclass(frozen=True)
class Problem:
    X: Array
    y: Array
    X_test: Array
    y_test: Array


@cache
def _images(name: str, embeddings: Path | None) -> Dataset:
    return load_features(embeddings) if name == "cifar10" and embeddings else load_named(name)


def _rows(inputs: Array | Images) -> Array:
    return inputs.pixels(inputs.natural_size()) if isinstance(inputs, Images) else inputs


def image_problem(name: str, shape: str, seed: int, embeddings: Path | None) -> Problem:
    counts = SHAPES[shape]
    order = np.random.default_rng([seed, list(SHAPES).index(shape)]).permutation(10)[: len(counts)]
    data = _images(name, embeddings).keep(order.tolist())
    train = data.subset(data.train, counts, seed, "counts")
    test = data.subset(data.test, np.minimum(np.bincount(data.test.labels), _TESTED), 0, "test counts")
    return Problem(_rows(train.inputs), train.labels, _rows(test.inputs), test.labels)


def table_problem(name: str, seed: int) -> Problem:
    """Tables that ship in scikit-learn. The classes of `diabetes` are thirds of its target, which overlap heavily."""
    loader = getattr(datasets, f"load_{name}")
    X, y = loader(return_X_y=True, scaled=False) if name == "diabetes" else loader(return_X_y=True)
    if name == "diabetes":
        y = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    rng, counts = np.random.default_rng(seed), TABLES[name]
    y = rng.permutation(len(counts))[y]
    train = np.concatenate([rng.permutation(np.flatnonzero(y == k))[:count] for k, count in enumerate(counts)])
    test = np.setdiff1d(np.arange(len(y)), train)
    return Problem(X[train], y[train], X[test], y[test])
