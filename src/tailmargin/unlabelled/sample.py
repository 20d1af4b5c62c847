"""The part of a large pool that is worked on, so that the time grows only in proportion to the pool."""

from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.flaws.repeats import equal_row_ids
from tailmargin.sampling import capped, drawn


def stacked(*parts: Any) -> Any:
    """Return the rows of these matrices as one, which is sparse if the first is."""
    if sparse.issparse(parts[0]):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate([part.toarray() if sparse.issparse(part) else part for part in parts])


def first_equal_rows(labelled: Any, pool: Any) -> Array:
    """Return for each row of the `pool` (n, d) the position of its first equal there, or -1 if one is `labelled`."""
    count = labelled.shape[0]
    _, firsts, ids = np.unique(equal_row_ids(stacked(labelled, pool)), return_index=True, return_inverse=True)
    return np.maximum(firsts[ids[count:]] - count, -1)


def new_rows(labelled: Any, pool: Any) -> Array:
    """Return the positions of the `pool`'s rows that equal neither a `labelled` row nor an earlier one."""
    return np.flatnonzero(first_equal_rows(labelled, pool) == np.arange(pool.shape[0]))


def even_sample(strata: Array, total: int, seed: int) -> Array:
    """Return the positions of at most `total` random rows, which keep the small ones of their `strata` (n,) whole."""
    return np.flatnonzero(drawn(strata, capped(np.bincount(strata), total), seed))
