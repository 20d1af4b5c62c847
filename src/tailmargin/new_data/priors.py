"""The class frequencies that a user expects, as `priors` or `--priors` gives them."""

from collections.abc import Sequence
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


def _in_class_order(pairs: Sequence[tuple[Any, Any]], classes: Array, option: str) -> list[Any]:
    """Return the shares of these `pairs` of a label and a share, after checking that each class has one."""
    from tailmargin.tables.labels import ClassIndex  # they bring pandas, which is slow to import
    from tailmargin.tables.table import text_of

    labels = np.array([text_of(label) for label, _ in pairs], dtype=object)
    indices = ClassIndex([text_of(name) for name in classes]).of(labels)
    # A categorical's unused level comes with a share of 0.
    is_stranger = (indices < 0) & np.array([share != 0 for _, share in pairs], dtype=bool)
    if is_stranger.any():
        raise InputError(
            f"{option} names {quoted(labels[is_stranger])}, and the classes are {quoted(classes)}. Name only those."
        )
    mentions = np.bincount(indices[indices >= 0], minlength=len(classes))
    if (mentions != 1).any():
        fault = "has no share" if mentions.min() == 0 else "has several shares"
        wrong = classes[mentions == 0] if mentions.min() == 0 else classes[mentions > 1]
        raise InputError(f"{option} {fault} for {quoted(wrong)}. Give each class one, which may be 0.")
    return [pairs[position][1] for position in np.argsort(indices) if indices[position] >= 0]
