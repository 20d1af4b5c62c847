"""The imbalanced problems of the comparison. A seed shuffles which classes are rare and draws the examples."""

from pathlib import Path

import numpy as np
from validation.sets import SETS, Problem, draw

from comparison.tables import REAL_TABLES, split
from tailmargin.data.profiles import profile_counts

_TEN_CLASSES = {
    "exponential": profile_counts("exponential", 10, 500, 100),
    "step": profile_counts("step", 10, 200, 20),
    "four": np.array([300, 100, 30, 6]),
}
_OTHERS = {
    "digits": {"exponential": profile_counts("exponential", 10, 100, 20)},
    "banking77": {"exponential": profile_counts("exponential", 77, 100, 20)},
    "cifar100_embeddings": {"exponential": profile_counts("exponential", 100, 500, 100)},
}
NAMES = (*SETS, *REAL_TABLES)


def shapes(name: str) -> list[str]:
    return ["table"] if name in REAL_TABLES else list(_OTHERS.get(name, _TEN_CLASSES))


def problem(name: str, shape: str, seed: int, embeddings: Path) -> Problem:
    if name in REAL_TABLES:
        return Problem(*split(name, seed))
    return draw(name, embeddings, _OTHERS.get(name, _TEN_CLASSES)[shape], seed)
