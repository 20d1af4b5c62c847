"""A labelled dataset, and the choice of classes and examples from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.sampling import drawn


@dataclass(frozen=True, eq=False)
class Split:
    """`indices` are the examples' positions in the source they were chosen from."""

    inputs: Array | Raw
    labels: Array
    indices: Array

    @classmethod
    def of(cls, inputs: Array | Raw, labels: Any) -> "Split":
        return cls(inputs, np.asarray(labels, dtype=np.int64), np.arange(len(labels)))

    def take(self, rows: Array) -> "Split":
        return Split(self.inputs[rows], self.labels[rows], self.indices[rows])


@dataclass(frozen=True, eq=False)
class Dataset:
    class_names: list[str]
    train: Split
    test: Split

    @property
    def counts(self) -> Array:
        return np.bincount(self.train.labels, minlength=len(self.class_names))

    def keep(self, wanted: Sequence[str | int]) -> "Dataset":
        """Only these classes, renumbered in the order given."""
        chosen = class_indices(self.class_names, wanted)
        renumber = np.full(len(self.class_names), -1)
        renumber[chosen] = np.arange(len(chosen))
        train, test = (
            replace(split, labels=renumber[split.labels]).take(np.flatnonzero(renumber[split.labels] >= 0))
            for split in (self.train, self.test)
        )
        return Dataset([self.class_names[k] for k in chosen], train, test)

    def holding_out(self, share: float) -> "Dataset":
        """With that share of each class moved from the training split to be the test split."""
        tested = held_out_rows(self.train.labels, share)
        return Dataset(self.class_names, *(self.train.take(np.flatnonzero(rows)) for rows in (~tested, tested)))

    def subset(self, split: Split, counts: Array, seed: int | None, key: str) -> Split:
        """`counts[k]` random examples of each class. With the same seed, a smaller count is part of a larger one.

        No `seed` draws as Cao et al. (2019) and those after them do: NumPy's legacy seed 0 shuffles each class in turn.
        """
        if len(counts) != len(self.class_names):
            raise InputError(
                f"{key} has {len(counts)} entries for {len(self.class_names)} classes. "
                "Give one for each class, or choose classes with dataset.classes."
            )
        rows, legacy = [], np.random.RandomState(0)
        for k, (name, count) in enumerate(zip(self.class_names, counts)):
            members = np.flatnonzero(split.labels == k)
            if count > len(members):
                raise InputError(
                    f"{key} asks for {count} examples of class {name!r}, which has {len(members)}. Ask for fewer."
                )
            rng = legacy if seed is None else np.random.default_rng([seed, k])
            rows.append(np.sort(rng.permutation(members)[:count]))
        return split.take(np.concatenate(rows))


def held_out_rows(labels: Array, share: float) -> Array:
    """A mask that is the same for every seed. A class of two or more has examples on both sides."""
    counts = np.bincount(labels)
    return drawn(labels, np.minimum(np.maximum(np.rint(share * counts), 1), counts - 1))


def in_order(labels: list[str]) -> list[str]:
    """The different labels: by value if all are whole numbers, and else alphabetically."""
    names = sorted(set(labels))
    return sorted(names, key=int) if all(name.removeprefix("-").isdecimal() for name in names) else names


def numbered(labels: list[str], names: list[str], source: str) -> Array:
    place = {name: index for index, name in enumerate(names)}
    if unknown := sorted(set(labels) - set(place)):
        raise InputError(
            f"{source} has the label {unknown[0]!r}{f' and {len(unknown) - 1:,} more' * (len(unknown) > 1)}, which no "
            "training example has. Add training examples of that class, or remove its test examples."
        )
    return np.array([place[label] for label in labels], dtype=np.int64)


def class_indices(names: list[str], wanted: Sequence[str | int]) -> list[int]:
    """A number is an index, unless the classes are themselves named by numbers."""
    if not isinstance(wanted, list | tuple):
        raise InputError(f"dataset.classes must be a list of class names or indices, such as [0,1]; got {wanted!r}.")
    by_name = all(str(item) in names for item in wanted)
    chosen = []
    for item in wanted:
        if by_name or (isinstance(item, str) and item in names):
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
