"""The one container of labelled examples, and a pair of them for training and testing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.origin import Header, Origin
from tailmargin.exceptions import InputError
from tailmargin.limits import check_size

NO_GROUPS = "none"  # what users give for a group to say that every row is independent


@dataclass(frozen=True, eq=False)
class Examples:
    """n labelled examples.

    Attributes
    ----------
    inputs : a dense or sparse matrix of features, a `Table`, `Images`, `Texts`, or a table `Combined` with those.
    labels : (n,) indices into the `classes` (c,).
    indices : (n,) their positions among all the labelled examples of their source.
    origin : where each is in that source, which may also hold rows with no label.
    groups : (n,) whole numbers that are equal where the user said that examples belong together, or None.
    header : the names of their table's columns.
    pool : unlabelled inputs to learn from as well, or None.
    whole_table : the `Table` that they are the labelled rows of, if it has others.
    suggested : whether some were labelled because they were suggested, and so are no random sample.
    """

    inputs: Any
    labels: Array
    classes: Array
    indices: Array
    origin: Origin
    groups: Array | None = None
    header: Header = field(default_factory=Header)
    pool: Any = None
    whole_table: Any = None
    suggested: bool = False

    @classmethod
    def of(cls, inputs: Any, labels: Any, classes: Any, origin: Origin | None = None) -> "Examples":
        """Return all the labelled examples of a source. With no `origin`, it has no other rows."""
        indices = np.arange(len(labels))
        if origin is None:
            has_paths = isinstance(inputs, Images) and inputs.in_files
            origin = Origin(indices, inputs.items if has_paths else indices)
        return cls(inputs, np.asarray(labels, dtype=np.int64), np.asarray(classes), indices, origin)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def counts(self) -> Array:
        """The number of examples of each class, (c,)."""
        return np.bincount(self.labels, minlength=len(self.classes))

    def take(self, positions: Array) -> "Examples":
        """Return the examples at these `positions` (m,), with the same classes."""
        return replace(
            self,
            inputs=self.inputs[positions],
            labels=self.labels[positions],
            indices=self.indices[positions],
            origin=self.origin.take(positions),
            groups=None if self.groups is None else self.groups[positions],
        )

    def with_classes(self, chosen: Sequence[int] | Array) -> "Examples":
        """Return the examples of the classes with these indices, which are numbered again in that order."""
        new_labels = np.full(len(self.classes), -1)
        new_labels[chosen] = np.arange(len(chosen))
        renumbered = replace(self, labels=new_labels[self.labels], classes=self.classes[chosen])
        is_kept = renumbered.labels >= 0
        return renumbered if is_kept.all() else renumbered.take(np.flatnonzero(is_kept))

    def check(self) -> None:
        """Refuse what nothing can be learnt from, and what is too large."""
        if len(self.classes) < 2:
            raise InputError(f"The labels hold only one class, {self.classes.tolist()[0]!r}. Add examples of another.")
        if self.groups is not None and self.groups.min() == self.groups.max():
            raise InputError("All rows are in one group, so none can be held out. Check the groups.")
        check_size(len(self), len(self.classes))


@dataclass(frozen=True, eq=False)
class Split:
    """Examples to `train` on, and any to `test` on, which have the same classes."""

    train: Examples
    test: Examples | None

    @property
    def class_names(self) -> list[str]:
        return self.train.classes.tolist()

    def with_classes(self, chosen: Sequence[int]) -> "Split":
        """Return the split of the classes with these indices, which are numbered again in that order."""
        return Split(self.train.with_classes(chosen), None if self.test is None else self.test.with_classes(chosen))


def independent_rows(count: int) -> Array:
    """Return the groups (N,) that put each of so many rows in its own, which rules out a search for others."""
    return np.arange(count)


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


def in_canonical_order(examples: Examples) -> tuple[Examples, Array]:
    """Return the examples with their classes in an order that follows the labels alone, and each one's new index (c,).

    Random draws follow the classes' order, and the labels 2 and 10 sort differently as numbers and as text. Training in
    one order gives one model, however the labels were read.
    """
    if examples.classes.dtype.kind in "OU":
        names = list(map(str, examples.classes))
        indices = numbered(names, in_order(names), "y")
    else:
        indices = np.argsort(np.argsort(examples.classes))
    return examples.with_classes(np.argsort(indices)), indices


def row_count(inputs: Any) -> int:
    """Return how many examples there are in a matrix, a table or a list."""
    return inputs.shape[0] if sparse.issparse(inputs) else len(inputs)
