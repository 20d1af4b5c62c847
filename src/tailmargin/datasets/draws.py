"""Which examples a run draws from a dataset: its classes, how many of each, and wrong labels made on purpose."""

from collections.abc import Sequence

import numpy as np

from tailmargin.checks import Array, choice, number, whole
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError

PROFILES = ("exponential", "modified", "step", "all")
_MODIFIED_HEAD = np.array([500, 300, 220, 200, 180, 160, 140, 120, 100]) / 500


def profile_counts(profile: str, classes: int, n_max: int, ratio: float) -> Array:
    """Return the class sizes (c,), from `n_max` down to `n_max/ratio`. Class 0 is the largest.

    `exponential` is `floor(n_max·ratio^(-i/(c-1)))` (Cui et al. 2019). `modified` is the paper's profile with one rare
    class, stretched to any number of classes. `step` makes the second half of the classes rare.
    """
    choice("dataset.profile", profile, PROFILES[:-1])
    n_max = whole("dataset.n_max", n_max)
    ratio = number("dataset.ratio", ratio, least=1)
    if profile == "exponential":
        shares = ratio ** -np.linspace(0, 1, classes)
    elif profile == "modified":
        head = np.interp(np.linspace(0, 8, classes - 1), np.arange(9), _MODIFIED_HEAD)
        shares = np.maximum(np.append(head, 0), 1 / ratio)
    else:
        shares = np.where(np.arange(classes) < (classes + 1) // 2, 1, 1 / ratio)
    counts = np.floor(n_max * shares + 1e-9).astype(np.int64)
    if not counts.all():
        raise InputError(
            f"dataset.n_max={n_max} with dataset.ratio={ratio:g} leaves a class with no examples. "
            f"Set dataset.ratio to at most {n_max}."
        )
    return counts


def with_wrong_labels(labels: Array, share: float, seed: int) -> Array:
    """Return the class indices `labels` (N,) with that share of them replaced, each by another class at random.

    All other classes are equally likely, so a rare class gains far more wrong rows than it loses. One row of each class
    keeps its label, so that no class vanishes. With the same seed, a smaller share is part of a larger one.
    """
    classes = int(labels.max()) + 1
    rng = np.random.default_rng([seed, len(labels)])
    order = rng.permutation(len(labels))
    steps = rng.integers(1, classes, len(labels))

    last_of_each_class = len(order) - 1 - np.unique(labels[order][::-1], return_index=True)[1]
    changed = np.delete(order, last_of_each_class)[: round(share * len(labels))]
    noisy = labels.copy()
    noisy[changed] = (labels[changed] + steps[changed]) % classes
    return noisy


def drawn_examples(examples: Examples, counts: Array, seed: int | None, key: str) -> Examples:
    """Return `counts[k]` random examples of each class, sorted by class. `key` is the setting that asked for them.

    With the same seed, a smaller count is part of a larger one. No `seed` draws as Cao et al. (2019) and those after
    them do: NumPy's legacy seed 0 shuffles each class in turn.
    """
    if len(counts) != len(examples.classes):
        raise InputError(
            f"{key} has {len(counts)} entries for {len(examples.classes)} classes. "
            "Give one for each class, or choose classes with dataset.classes."
        )
    legacy = np.random.RandomState(0)
    rows = []
    for k, (name, count) in enumerate(zip(examples.classes.tolist(), counts)):
        members = np.flatnonzero(examples.labels == k)
        if count > len(members):
            raise InputError(
                f"{key} asks for {count} examples of class {name!r}, which has {len(members)}. Ask for fewer."
            )
        rng = legacy if seed is None else np.random.default_rng([seed, k])
        rows.append(np.sort(rng.permutation(members)[:count]))
    return examples.take(np.concatenate(rows))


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
