"""How many training examples each class gets. Class 0 is the largest."""

import numpy as np

from tailmargin.checks import Array, choice, number, whole
from tailmargin.exceptions import InputError

PROFILES = ("exponential", "modified", "step", "all")
_MODIFIED_HEAD = np.array([500, 300, 220, 200, 180, 160, 140, 120, 100]) / 500


def profile_counts(profile: str, classes: int, n_max: int, ratio: float) -> Array:
    """Return the class sizes (c,), from `n_max` down to `n_max/ratio`.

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
