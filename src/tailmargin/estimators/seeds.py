"""scikit-learn's `random_state` as one seed."""

from typing import Any

import numpy as np

from tailmargin.checks import whole


def seed_of(random_state: Any) -> int:
    """Return a whole number as it is, or else a draw from a `RandomState`, or from NumPy's global one for None."""
    if random_state is None:
        return int(np.random.randint(2**31))
    if hasattr(random_state, "randint"):
        return int(random_state.randint(2**31))
    return whole("random_state", random_state, 0)
