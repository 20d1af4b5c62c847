"""The result of every solver."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scipy import sparse

from tailmargin.checks import Array


@dataclass(frozen=True, eq=False)
class MarginFit:
    """A solution of the margin problem. Its scores, before offsets, are `K @ coef + bias`.

    `coef` has shape (N, c) and `bias` has shape (c,). For a problem that is given as features (N, r), those take the
    place of `K`, and `coef` has shape (r, c).

    `objective` is `‖W‖² + rho ‖b‖²` in the kernel `K + ridge·I`, and the optimum is at least `objective·(1 - gap)`.

    `dual` (N, c), dense or sparse, holds the coefficients that the Lagrange multipliers give. They are exactly zero off
    the tight constraints, even where a singular kernel leaves `coef` free.
    """

    coef: Array
    bias: Array
    objective: float
    gap: float
    converged: bool
    iterations: int
    dual: Any = field(default=None, repr=False)

    @cached_property
    def sparse_dual(self) -> Any:
        """`dual` as a sparse matrix (N, c), whose entries are the tight constraints."""
        return sparse.csr_array(self.dual)
