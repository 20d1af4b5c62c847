"""A labelled dataset, and the choice of classes and examples from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dialect import FileChoices
from tailmargin.data.origin import Origin
from tailmargin.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Split:
    """Examples with their `labels` (n,), and their `indices` (n,) in the source that they were chosen from.

    The `inputs` are a matrix of features, a `Table`, `Images`, `Texts` or `Combined`. `groups` (n,) are the user's.
    """

    inputs: Any
    labels: Array
    indices: Array
    groups: Array | None = None

    @classmethod
    def of(cls, inputs: Any, labels: Any) -> "Split":
        return cls(inputs, np.asarray(labels, dtype=np.int64), np.arange(len(labels)))

    def take(self, rows: Array) -> "Split":
        groups = None if self.groups is None else self.groups[rows]
        return Split(self.inputs[rows], self.labels[rows], self.indices[rows], groups)


@dataclass(frozen=True, eq=False)
class TableSource:
    """What a dataset remembers of the table that it came from.

    `label` names its column of classes, and `encoded` those of texts or images. A split's `indices` lead into `origin`.
    `all_training` is the training split before any classes or examples were chosen from it.
    """

    label: str
    encoded: tuple[str, ...]
    file_choices: FileChoices
    origin: Origin
    all_training: Split


@dataclass(frozen=True, eq=False)
class Dataset:
    class_names: list[str]
    train: Split
    test: Split
    table: TableSource | None = None

    @property
    def counts(self) -> Array:
        """The number of training examples of each class, (c,)."""
        return np.bincount(self.train.labels, minlength=len(self.class_names))

    def keep(self, wanted: Sequence[str | int]) -> "Dataset":
        """Return the dataset of only these classes, renumbered in the order given."""
        chosen = class_indices(self.class_names, wanted)
        new_labels = np.full(len(self.class_names), -1)
        new_labels[chosen] = np.arange(len(chosen))

        def renumbered(split: Split) -> Split:
            labels = new_labels[split.labels]
            return replace(split, labels=labels).take(np.flatnonzero(labels >= 0))

        names = [self.class_names[k] for k in chosen]
        return replace(self, class_names=names, train=renumbered(self.train), test=renumbered(self.test))

    def subset(self, split: Split, counts: Array, seed: int | None, key: str) -> Split:
        """Return `counts[k]` random examples of each class, sorted by class. `key` is the setting that asked for them.

        With the same seed, a smaller count is part of a larger one. No `seed` draws as Cao et al. (2019) and those
        after them do: NumPy's legacy seed 0 shuffles each class in turn.
        """
        if len(counts) != len(self.class_names):
            raise InputError(
                f"{key} has {len(counts)} entries for {len(self.class_names)} classes. "
                "Give one for each class, or choose classes with dataset.classes."
            )
        legacy = np.random.RandomState(0)
        rows = []
        for k, (name, count) in enumerate(zip(self.class_names, counts)):
            members = np.flatnonzero(split.labels == k)
            if count > len(members):
                raise InputError(
                    f"{key} asks for {count} examples of class {name!r}, which has {len(members)}. Ask for fewer."
                )
            rng = legacy if seed is None else np.random.default_rng([seed, k])
            rows.append(np.sort(rng.permutation(members)[:count]))
        return split.take(np.concatenate(rows))


def in_order(labels: Sequence[str]) -> list[str]:
    """Return the different labels: by value if all are whole numbers, and else alphabetically."""
    names = sorted(set(labels))
    return sorted(names, key=int) if all(name.removeprefix("-").isdecimal() for name in names) else names


def numbered(labels: list[str], names: list[str], source: str, unknown_is: str = "no training example has") -> Array:
    """Return each label's index (n,) in `names`. The error for any other label names its `source`."""
    index_of = {name: index for index, name in enumerate(names)}
    unknown = sorted(set(labels) - set(index_of))
    if unknown:
        others = f" and {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
        raise InputError(
            f"{source} has the label {unknown[0]!r}{others}, which {unknown_is}. Add that class, or remove its rows."
        )
    return np.array([index_of[label] for label in labels], dtype=np.int64)


def class_indices(names: list[str], wanted: Sequence[str | int]) -> list[int]:
    """Return the indices of the `wanted` classes. A number is an index, unless the classes are named by numbers."""
    if not isinstance(wanted, list | tuple):
        raise InputError(f"dataset.classes must be a list of class names or indices, such as [0,1]; got {wanted!r}.")
    all_are_names = all(str(item) in names for item in wanted)
    chosen = []
    for item in wanted:
        if all_are_names or (isinstance(item, str) and item in names):
            chosen.append(names.index(str(item)))
        elif isinstance(item, int) and 0 <= item < len(names):
            chosen.append(item)
        else:
            shown = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
            raise InputError(
                f"dataset.classes names {item!r}, which is not a class or an index. The classes are {shown}."
            )
    if len(set(chosen)) != len(chosen) or len(chosen) < 2:
        raise InputError(f"dataset.classes must name at least two classes, each once; got {list(wanted)}.")
    return chosen
