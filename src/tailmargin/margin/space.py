"""A linear or RBF kernel on a training set, held in whichever form its size allows."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, solve_triangular

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array, fits_in_memory, whole
from tailmargin.exceptions import InputError
from tailmargin.linalg import pivoted_cholesky, product
from tailmargin.margin.kernels import Kernel, squared_norms
from tailmargin.margin.problems import FeatureProblem, KernelProblem, MarginProblem
from tailmargin.sampling import capped, drawn

MOST_ROWS, MOST_CLASSES = 10_000_000, 10_000
_LEAST_RANK, _MOST_RANK, _FEATURE_ENTRIES = 200, 5000, 4.5e8
_WORK = 2.5e11  # the rows times the squared rank, which the time follows
_RARE = 20  # examples
_TABLE_COLUMNS, _PILOT_RANK = 100, 600


def checked_rank(name: str, value: Any) -> str | int:
    try:
        return value if value in ("auto", "full", "low") else whole(name, value)
    except InputError:
        raise InputError(f"{name} must be auto, full, low or a number of landmarks; got {value!r}.") from None


def usual_rank(columns: int) -> int:
    """A kernel on many columns needs many landmarks."""
    return min(max(12 * columns, 1000), _MOST_RANK)


def check_size(rows: int, classes: int) -> None:
    """Refuse, before any work, what no form of the kernel could hold."""
    fix = "Keep every row of the small classes and a random sample of the large ones."
    if rows > MOST_ROWS:
        raise InputError(f"There are {rows:,} rows, and a fit takes {MOST_ROWS:,} at most. {fix}")
    if classes > MOST_CLASSES:
        raise InputError(
            f"There are {classes:,} classes, and a fit takes {MOST_CLASSES:,} at most. Merge or leave out some."
        )
    fits_in_memory(f"Scoring {rows:,} rows for {classes:,} classes", 12 * rows * classes + 80 * classes**2, fix)


class Space:
    """`rank` is "full" for the kernel matrix. Otherwise there is none: a linear kernel is its features, and an RBF one
    has Nyström's, on `rank` landmarks or a "low" number of them. `points` may be a `precomputed` kernel.

    A `table` is wide only through its one-hot columns, which call for no more landmarks.
    """

    def __init__(
        self,
        points: Any,
        labels: Array,
        width: float | None,
        rank: str | int = "full",
        precomputed: bool = False,
        table: bool = False,
    ) -> None:
        self.points, self.labels, self.width, self.precomputed = points, labels, width, precomputed
        self.full, self.wanted = rank == "full" or precomputed, rank
        self.table, self.columns = table, min(points.shape[1], _TABLE_COLUMNS) if table else points.shape[1]

    @cached_property
    def matrix(self) -> Any:
        if self.precomputed or (self.width is None and not self.full):
            return self.points
        return Kernel(self.points, self.width).train() if self.full else self._low_rank_features()

    @property
    def rank(self) -> int | None:
        """Of the approximation, or None if the kernel is exact."""
        return None if self.full or self.width is None else len(self._landmarks[1])

    @cached_property
    def size(self) -> float:
        """The mean of the kernel's diagonal."""
        if self.full:
            return float(np.diag(self.matrix).mean())
        return 1.0 if self.width else float(squared_norms(self.points).mean())

    @cached_property
    def spread(self) -> float:
        """The points' variance in the kernel's feature space."""
        mean = self.matrix.mean() if self.full else (np.asarray(self.matrix.mean(axis=0, dtype=float)) ** 2).sum()
        variance = self.size - float(mean)
        return variance if variance > 1e-9 * self.size else self.size or 1.0

    def problem(self, ridge: float, warm_start: bool = False) -> MarginProblem:
        if self.full:
            return KernelProblem(self.matrix, self.labels, ridge, warm_start)
        if self.width is None:
            return FeatureProblem(self.matrix, self.labels, ridge)
        if not ridge:
            raise InputError("A low-rank kernel cannot separate every example. Set ridge above 0, such as 0.1.")
        # What the landmarks miss of a point is nearly orthogonal to all other points, so it acts as a ridge.
        return FeatureProblem(self.matrix, self.labels, ridge + np.maximum(1 - squared_norms(self.matrix), 0))

    def expansion(self, weights: Array) -> tuple[Kernel | None, Array]:
        """A solution's weights as those on a kernel's values, or with no kernel, on the points' own columns."""
        if self.width is None:
            return None, product(
                self.points.T.astype(float), weights
            ) if self.full and not self.precomputed else weights
        if self.full:
            return Kernel(self.points, self.width), weights
        return self._landmarks[0], solve_triangular(self._landmarks[1], weights, lower=True, trans="T")

    @cached_property
    def _landmarks(self) -> tuple[Kernel, Array]:
        """Every example of a rare class and some of each other, less those that add nothing; and their factor."""
        counts = np.bincount(self.labels)
        needed = int(np.where(counts <= _RARE, counts, 2).sum())
        usual = min(usual_rank(self.columns), int((_WORK / len(self.labels)) ** 0.5))
        affordable = max(_LEAST_RANK, int(_FEATURE_ENTRIES / len(self.labels)))
        rank = self.wanted if isinstance(self.wanted, int) else min(max(usual, needed), affordable, _MOST_RANK)
        rare = np.where(counts <= _RARE, counts, 0) * (needed <= rank)
        if not self.table and _PILOT_RANK * 3 <= rank < len(self.labels) <= 10 * rank:
            rows = np.sort(np.argsort(-np.where(rare[self.labels], np.inf, self._pull()), kind="stable")[:rank])
        else:
            rows = np.flatnonzero(drawn(self.labels, rare + capped(counts - rare, rank - int(rare.sum()))))
        fits_in_memory(
            f"A kernel of rank {len(rows):,}",
            4 * len(self.labels) * len(rows) + 24 * len(rows) ** 2,
            "Set a lower rank.",
        )
        factor, pivots = pivoted_cholesky(Kernel(self.points[rows], self.width).train(), 1e-6)
        return Kernel(self.points[rows[pivots]], self.width), np.asfortranarray(factor[pivots])

    def _pull(self) -> Array:
        """How hard each example pulls on a coarse solution. Where landmarks are many, these are the ones to have."""
        pilot, margins = Space(self.points, self.labels, self.width, _PILOT_RANK), np.bincount(self.labels) ** -0.5
        dual = pilot.problem(0.3 * pilot.spread).solve(Adjustment(margins), 1.0, 1e-2).dual
        return np.sqrt((dual**2).sum(axis=1)) / margins[self.labels]

    def _low_rank_features(self) -> Array:
        kernel, lower = self._landmarks
        features, done = np.empty((len(self.labels), len(lower)), np.float32), 0
        for block in kernel.test_blocks(self.points):
            features[done : done + len(block)] = blas.dtrsm(1.0, lower, block.T, lower=1, overwrite_b=1).T
            done += len(block)
        return features
