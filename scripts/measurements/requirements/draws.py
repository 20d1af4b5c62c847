"""Problems of one rare class against all others, with enough of it left over to test a bound on."""

from pathlib import Path

import numpy as np

from measurements.problems.draws import Problem, pool_of
from measurements.problems.sources import rows_of
from tailmargin.checks import Array

RARE_ROWS = (25, 50, 100, 200)
BOUND = 0.1
CONFIDENCE = 0.9
COSTS = (5, 20, 100)  # of a miss, where a false alarm costs 1

_LEAST_TESTED = 4  # rare rows for each that trains
_MOST_TESTED = 4000  # of each side
_COMMON_SHARE = 0.6
_MOST_COMMON = 1500


def candidates(name: str, folder: Path, rare_rows: int) -> Array:
    """Return the classes of a set that can be the rare one."""
    counts = np.bincount(pool_of(name, folder).labels)
    return np.flatnonzero((counts >= (1 + _LEAST_TESTED) * rare_rows) & (counts <= counts.sum() / 2))


def rare_against_rest(name: str, folder: Path, rare_rows: int, seed: int) -> Problem:
    """Return a draw in which class 1 is a random one of the `candidates`, and class 0 is all others."""
    pool = pool_of(name, folder)
    rng = np.random.default_rng([seed, rare_rows])
    is_rare = pool.labels == rng.choice(candidates(name, folder, rare_rows))
    common, rare = (rng.permutation(np.flatnonzero(side)) for side in (~is_rare, is_rare))
    common_rows = min(_MOST_COMMON, round(_COMMON_SHARE * len(common)))
    trained = rng.permutation(np.r_[common[:common_rows], rare[:rare_rows]])
    tested = np.r_[common[common_rows:][:_MOST_TESTED], rare[rare_rows:][:_MOST_TESTED]]
    y, y_test = (is_rare[rows].astype(int) for rows in (trained, tested))
    return Problem(rows_of(pool.features, trained), y, rows_of(pool.features, tested), y_test, y, trained)
