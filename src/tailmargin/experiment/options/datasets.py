"""`dataset=`: where the examples come from, and which of them are used."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tailmargin.checks import Array, choice, class_counts, number, whole
from tailmargin.datasets.draws import PROFILES, class_indices, drawn_examples, profile_counts, with_wrong_labels
from tailmargin.datasets.named import data_root, load_digits, load_named
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Split
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.shared import Shared
from tailmargin.option import Option, key


@dataclass(frozen=True, kw_only=True)
class Source(Option):
    section = "dataset"

    counts: Sequence[int] | None
    profile: str = key(choice, PROFILES)
    n_max: int
    ratio: float
    classes: Sequence[str | int] | None
    test_counts: int | Sequence[int] | None
    seed: int = key(whole, 0)

    def load(self, shared: Shared, undersample: bool, linear: bool, indices: Array | None = None) -> Data:
        """Return the run's examples, for a model that is `linear` or not.

        `indices` are saved training examples, in place of a random choice.
        """
        raise NotImplementedError

    @property
    def has_pool(self) -> bool:
        """Whether the run also learns from unlabelled examples."""
        return False

    def tested(self, classes: int, least: int = 0) -> Array:
        """Return how many test examples of each class (c,) were asked for."""
        counts = self.test_counts if isinstance(self.test_counts, Sequence) else [self.test_counts] * classes
        if len(counts) != classes:
            raise InputError(f"dataset.test_counts has {len(counts)} entries for {classes} classes. Give one for each.")
        return np.array([whole("dataset.test_counts", item, least) for item in counts])


@dataclass(frozen=True, kw_only=True)
class RealData(Source):
    label_noise: float | None = key(number, least=0, below=1, optional=True)
    unlabelled: str = key(choice, ("none", "rest"))

    @property
    def has_pool(self) -> bool:
        return self.unlabelled == "rest"

    def read(self) -> Split:
        raise NotImplementedError

    @property
    def title(self) -> str:
        return self.name

    @property
    def draw_seed(self) -> int | None:
        return self.seed

    def load(self, shared: Shared, undersample: bool, linear: bool, indices: Array | None = None) -> Data:
        own = [getattr(self, each.name) for each in fields(self)[len(fields(RealData)) :]]
        source = shared.get("source", (self.name, own, data_root()), self.read)
        key = self, undersample, None if indices is None else indices.tolist()
        return shared.get("data", key, lambda: self.with_wrong_labels(self.select(source, undersample, indices)))

    def with_wrong_labels(self, data: Data) -> Data:
        """Return the data with the share `label_noise` of its training labels replaced, still sorted by class."""
        if not self.label_noise:
            return data
        labels = with_wrong_labels(data.train.labels, self.label_noise, self.seed)
        train = replace(data.train, labels=labels).take(np.argsort(labels, kind="stable"))
        counts = data.counts + np.bincount(labels) - np.bincount(data.train.labels)
        return replace(data, train=train, counts=np.maximum(counts, 1))

    def idle_keys(self) -> dict[str, str]:
        if self.counts is not None:
            return dict.fromkeys(("n_max", "ratio", "profile"), "dataset.counts set. Add dataset.counts=null")
        cause = "dataset.profile=all. Set dataset.profile=exponential"
        return dict.fromkeys(("n_max", "ratio") if self.profile == "all" else (), cause)

    def select(self, source: Split, undersample: bool, indices: Array | None) -> Data:
        """Return the classes and the examples of `source` that the keys choose."""
        if self.classes is not None:
            source = source.with_classes(class_indices(source.class_names, self.classes))
        names = source.class_names
        key, counts = self._sizes(source)
        if indices is not None:
            train = source.train.take(np.flatnonzero(np.isin(source.train.indices, indices)))
            train = train.take(np.argsort(train.labels, kind="stable"))
        else:
            train = drawn_examples(source.train, counts, self.draw_seed, key)
            if undersample:
                train = drawn_examples(source.train, np.full(len(names), counts.min()), self.draw_seed, key)
        test = source.test
        if test is not None and self.test_counts is not None:
            # The same test examples for every seed, so that runs differ in their training alone.
            test = drawn_examples(test, self.tested(len(names)), 0, "dataset.test_counts")
        if test is None or not len(test):
            raise InputError(f"{self.title} has no test examples of these classes. Add some.")
        if untested := [names[k] for k in np.setdiff1d(range(len(names)), test.labels)]:
            warnings.warn(
                f"No test examples of {', '.join(untested)}; the summaries leave such classes out.", stacklevel=2
            )
        pool = self._left_out(source, counts, key) if self.has_pool and indices is None else None
        return Data(train, test, name=self.name, counts=counts, unlabelled=pool)

    def _left_out(self, source: Split, counts: Array, key: str) -> Any:
        """Return the inputs of the training examples that are not among those drawn for these `counts` (c,)."""
        drawn = drawn_examples(source.train, counts, self.draw_seed, key)
        rest = np.flatnonzero(~np.isin(source.train.indices, drawn.indices))
        if not len(rest):
            raise InputError(
                f"dataset.unlabelled=rest has no examples, since {key} takes them all. "
                "Label fewer, with dataset.counts or dataset.profile=exponential."
            )
        return source.train.inputs[rest]

    def _sizes(self, source: Split) -> tuple[str, Array]:
        """Return the key that decides the training counts, and those counts."""
        names = source.class_names
        if len(names) < 2:
            raise InputError("The dataset has only one class; it needs at least two.")
        if not source.train.counts.all():
            raise InputError(
                f"Class {names[source.train.counts.argmin()]!r} of {self.title} has no training examples. "
                "Add some, or leave it out with dataset.classes."
            )
        if self.counts is None and self.profile == "all":
            return "dataset.profile", source.train.counts
        if self.classes is None and all(map(str.isdecimal, names)) and names != sorted(names, key=int):
            warnings.warn(
                f"Class sizes follow the classes' alphabetical order: {', '.join(names[:5])}, ... "
                "For another order, list the classes in dataset.classes.",
                stacklevel=2,
            )
        if self.counts is not None:
            return "dataset.counts", class_counts("dataset.counts", self.counts)
        return "dataset.n_max", profile_counts(self.profile, len(names), self.n_max, self.ratio)


class Digits(RealData):
    names = ("digits",)

    def read(self) -> Split:
        return load_digits()


class Named(RealData):
    names = ("mnist", "fashion_mnist")

    def read(self) -> Split:
        return load_named(self.name)


@dataclass(frozen=True, kw_only=True)
class Cifar(RealData):
    names = ("cifar10", "cifar100", "cifar_lt")

    draw: str = key(choice, ("own", "published"))

    @property
    def draw_seed(self) -> int | None:
        return None if self.draw == "published" else self.seed

    def idle_keys(self) -> dict[str, str]:
        idle = {"seed": "dataset.draw=published. Set dataset.draw=own"} if self.draw == "published" else {}
        return super().idle_keys() | ({} if self.label_noise else idle)

    def read(self) -> Split:
        dataset = load_named(self.name.replace("_lt", "10"))
        if self.draw == "published" and isinstance(images := dataset.train.inputs, Images) and images.in_files:
            warnings.warn(
                "These images come from folders, so dataset.draw=published gives the literature's subset only if "
                "they are all there, in the original order. torchvision's files are.",
                stacklevel=2,
            )
        return dataset
