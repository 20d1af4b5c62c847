"""Real datasets as arrays, and long-tailed draws from them."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dataset import Dataset, Split
from tailmargin.data.features import load_features
from tailmargin.data.images import Images
from tailmargin.data.named import load_digits, load_named

EMBEDDINGS = {
    "cifar10_embeddings": "cifar10-efficientnet.npz",
    "banking77": "banking77-minilm.npz",
    "cifar100_embeddings": "cifar100-lt-dinov2.npz",
}
SETS = ("cifar10", "fashion_mnist", "mnist", "digits", *EMBEDDINGS)
_MOST_TRAINED, _MOST_TESTED = 1000, 500


@dataclass(frozen=True)
class Problem:
    X: Any
    y: Array
    X_test: Any
    y_test: Array

    def first(self, counts: Array) -> "Problem":
        """The first `counts[k]` training examples of each class."""
        rows = np.concatenate([np.flatnonzero(self.y == k)[:count] for k, count in enumerate(counts)])
        return Problem(self.X[rows], self.y[rows], self.X_test, self.y_test)

    def errors(self, predictions: Array) -> Array:
        return np.bincount(self.y_test, predictions != self.y_test) / np.bincount(self.y_test)


@cache
def load(name: str, folder: Path) -> Dataset:
    """`folder` holds the embeddings."""
    if name in EMBEDDINGS:
        return load_features(folder / EMBEDDINGS[name])
    data, splits = load_digits() if name == "digits" else load_named(name), []
    for split, most in ((data.train, _MOST_TRAINED), (data.test, _MOST_TESTED)):
        split = data.subset(split, np.minimum(np.bincount(split.labels), most), 0, name)
        assert isinstance(split.inputs, Images)
        splits.append(Split.of(split.inputs.pixels(split.inputs.natural_size()), split.labels))
    return Dataset(data.class_names, *splits)


def draw(name: str, folder: Path, counts: Array, seed: int) -> Problem:
    """Each count goes to a random class that has enough examples, or else to the largest one left."""
    data, rng = load(name, folder), np.random.default_rng([seed, len(counts), int(sum(counts))])
    have = data.counts
    free, chosen = rng.permutation(len(have)).tolist(), []
    for count in counts:
        chosen.append(next((k for k in free if have[k] >= count), max(free, key=have.__getitem__)))
        free.remove(chosen[-1])
    data = data.keep(chosen)
    train = data.train.take(rng.permutation(len(data.train.labels)))
    arrays = (train.inputs, train.labels, data.test.inputs, data.test.labels)
    return Problem(*map(np.asarray, arrays)).first(counts)
