"""The class frequencies that a user expects, as `priors` or `--priors` gives them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tailmargin.checks import Array, vector
from tailmargin.exceptions import InputError
from tailmargin.spelling import quoted

EQUAL = "equal"  # the command line's word for None
TRAINING = "training"
_ROUNDING = 0.02  # how far from 1 the sum of the shares may be


def shares_of(priors: Any, classes: Array, counts: Array, option: str = "priors") -> Array | None:
    """Return the share (c,) of each of the `classes` that `priors` asks for, or None if it is None.

    `priors` is "training" for those of the `counts` (c,), a list in the classes' order, or a mapping from their labels.
    `option` is its name in messages.
    """
    if priors is None or (isinstance(priors, str) and priors == EQUAL):
        return None
    if isinstance(priors, str):
        if priors != TRAINING:
            raise InputError(f"{option} must be None, {TRAINING!r}, or each class's share; got {priors!r}.")
        return counts / counts.sum()
    if hasattr(priors, "items"):  # a dict, or a series such as `y.value_counts(normalize=True)`
        priors = _in_class_order(list(priors.items()), classes, option)
    shares = vector(option, priors, least=0)
    if len(shares) != len(classes):
        raise InputError(
            f"{option} has {len(shares):,} shares, and there are {len(classes):,} classes. "
            f"Give one for each of {quoted(classes)}, in that order."
        )
    if abs(shares.sum() - 1) > _ROUNDING:
        raise InputError(f"The shares in {option} sum to {shares.sum():g}. Give shares that sum to 1.")
    return shares / shares.sum()


def class_indices(labels: Iterable[Any], classes: Array, option: str, may_be_strangers: Array | bool = False) -> Array:
    """Return the index of each of the `labels` that `option` names. Only those that `may_be_strangers` can get -1."""
    from tailmargin.tables.labels import ClassIndex  # they bring pandas, which is slow to import
    from tailmargin.tables.table import text_of

    texts = np.array([text_of(label) for label in labels], dtype=object)
    indices = ClassIndex([text_of(name) for name in classes]).of(texts)
    is_wrong = (indices < 0) & np.logical_not(may_be_strangers)
    if is_wrong.any():
        raise InputError(
            f"{option} names {quoted(texts[is_wrong])}, and the classes are {quoted(classes)}. Name only those."
        )
    return indices


def _in_class_order(pairs: Sequence[tuple[Any, Any]], classes: Array, option: str) -> list[Any]:
    """Return the shares of these `pairs` of a label and a share, after checking that each class has one."""
    is_unused = np.array([share == 0 for _, share in pairs], dtype=bool)  # as a categorical's level may be
    indices = class_indices([label for label, _ in pairs], classes, option, is_unused)
    mentions = np.bincount(indices[indices >= 0], minlength=len(classes))
    if (mentions != 1).any():
        fault = "has no share" if mentions.min() == 0 else "has several shares"
        wrong = classes[mentions == 0] if mentions.min() == 0 else classes[mentions > 1]
        raise InputError(f"{option} {fault} for {quoted(wrong)}. Give each class one, which may be 0.")
    return [pairs[position][1] for position in np.argsort(indices) if indices[position] >= 0]
