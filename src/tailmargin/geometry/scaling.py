"""Putting columns on one scale, where they are not on one already."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.bounds import Bounds

WIDE = 60  # columns; from here on they are probably pixels or an embedding, in one unit
_NARROW_RATIO = 2  # between standard deviations, above which the columns of narrow data differ in scale
_WIDE_RATIO = 10  # between the largest range and the lowest quarter's, above which those of wide data do
_FEW_ROWS = 6  # with which that ratio is doubled, since ranges then differ by chance
_DOUBTFUL_RATIO = 4  # between standard deviations, above which standardising is worth a try
# With fewer rows, many of an embedding's columns vary too little by chance, and standardising makes all new rows novel.
_FEWEST_TO_TRY = 300
_EMBEDDING_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class Scaling:
    """Features (n, d) are kept within any `bounds`, and become `(X - centre) / scales`, where both have shape (d,).

    A feature that is not used has an infinite scale. If novelty still heeds some of those, it divides by the
    `watched_scales` (d,).
    """

    centre: Array
    scales: Array
    bounds: Bounds | None = None
    watched_scales: Array | None = None

    @classmethod
    def none(cls, columns: int) -> "Scaling":
        return cls(np.zeros(columns), np.ones(columns))

    @classmethod
    def standard(cls, X: Array) -> "Scaling":
        """Return the scaling that gives each column of `X` a mean of 0 and a standard deviation of 1."""
        return cls(X.mean(axis=0, dtype=float), standard_deviations(X))

    @property
    def standardises(self) -> bool:
        return bool((self.scales[self.used] != 1).any())

    @property
    def used(self) -> Array:
        """A mask (d,) of the features that count."""
        return np.isfinite(self.scales)

    def take(self, features: Array | slice) -> "Scaling":
        """Return the scaling of these `features` alone."""
        bounds = self.bounds and self.bounds.take(features)
        watched = None if self.watched_scales is None else self.watched_scales[features]
        return Scaling(self.centre[features], self.scales[features], bounds, watched)

    def watching(self, features: Array, X: Array) -> "Scaling":
        """Return the scaling whose novelty heeds these `features` (d,) of `X` (n, d) as it does the widest used one."""
        features = features & ~self.used
        if not features.any():
            return self
        deviations = standard_deviations(X if self.bounds is None else self.bounds.clip(X))
        widest = (deviations / self.scales).max()
        return replace(self, watched_scales=np.where(features, deviations / widest, self.scales))

    @property
    def for_reference(self) -> "Scaling":
        """The scaling of the examples that new rows are compared with."""
        return self if self.watched_scales is None else Scaling(self.centre, self.watched_scales, self.bounds)

    @property
    def for_novelty(self) -> "Scaling":
        """That of the new rows, in which a far value stays far unless ordinary rows go as far."""
        return replace(self.for_reference, bounds=self.bounds and replace(self.bounds, shows_news=True))

    def restored(self, points: Array) -> Array:
        """Return the features (n, d) of these scaled `points`. One that is not used is at its centre."""
        return points * np.where(self.used, self.scales, 0) + self.centre

    def apply(self, X: Any) -> Any:
        """Return a scaled copy of `X`. A sparse matrix stays so, unless it has to be centred."""
        if sparse.issparse(X) and not self.centre.any():
            return sparse.csr_array(X @ sparse.diags_array(1 / self.scales))
        X = X.toarray() if sparse.issparse(X) else X
        counted = X if self.bounds is None else self.bounds.counted(X, self.centre)
        scaled = np.subtract(counted, self.centre, dtype=float)
        scaled /= self.scales
        return scaled


def candidate_scalings(
    X: Any, scale: bool | str, indicators: Array, bounds: Bounds | None = None, unused: Array | None = None
) -> list[Scaling]:
    """Return the scaling for the features `X` (n, d), followed by a second choice if the first is in doubt.

    `scale` is True, False or "auto". Unless it is False, dense features are kept within any `bounds` and centred.
    Sparse ones never are. The features in the mask `indicators` (d,) are 0 or 1, and are not divided by anything. Those
    in the mask `unused` (d,) do not count, and have no say in the others' scales.
    """
    if not scale:
        return [Scaling.none(X.shape[1])]
    if sparse.issparse(X):
        deviations = np.sqrt(np.maximum((X**2).mean(axis=0) - X.mean(axis=0) ** 2, 0))
        return [Scaling(np.zeros(X.shape[1]), np.where((deviations > 0) & (scale is True), deviations, 1.0))]
    X = X if bounds is None else bounds.clip(X)
    centre = X.mean(axis=0, dtype=float)
    unused = np.zeros(len(centre), dtype=bool) if unused is None or unused.all() else unused
    # Pixels stay pixels, however many at the border are constant.
    deciding = slice(None) if not unused.any() or (not indicators.any() and in_one_unit(X)) else ~unused
    scalings = []
    for of_deciding in _candidate_scales(X[:, deciding], scale, indicators[deciding]):
        scales = np.empty(len(centre))
        scales[deciding] = of_deciding
        scalings.append(Scaling(centre, np.where(unused, np.inf, scales), bounds))
    return scalings


def _candidate_scales(X: Array, scale: bool | str, indicators: Array) -> list[Array]:
    if indicators.any():
        return [np.where(indicators, 1, standard_deviations(X))]
    usual = column_scales(X, scale)
    has_rows_to_try = X.shape[1] < _EMBEDDING_COLUMNS or len(X) >= _FEWEST_TO_TRY
    if scale == "auto" and (usual == 1).all() and has_rows_to_try and mixed_units(X, _DOUBTFUL_RATIO):
        return [usual, standard_deviations(X)]
    return [usual]


def is_wide(points: Any, tabular: bool) -> bool:
    """Return whether the `points` (n, d) count as pixels or an embedding, which `tabular` ones never do."""
    return not tabular and points.shape[1] >= WIDE


def in_one_unit(X: Array) -> bool:
    """Return whether the features (n, d) are as wide and as alike in range as pixels or an embedding are."""
    return X.shape[1] >= WIDE and bool((column_scales(X, "auto") == 1).all())


def column_scales(X: Array, scale: bool | str) -> Array:
    """Return what to divide each column by, (d,). With "auto", that is 1 unless the columns' scales differ.

    Pixels and embeddings are left alone, since standardising would magnify the columns that hardly vary.
    """
    varying = varying_columns(X)
    if not scale or not varying.any():
        return np.ones(X.shape[1])
    if scale != "auto":
        return standard_deviations(X)
    if X.shape[1] < WIDE:
        deviations = standard_deviations(X)[varying]
        scales_differ = deviations.max() > _NARROW_RATIO * deviations.min()
    else:
        ranges = np.ptp(X, axis=0)
        scales_differ = ranges.max() > _WIDE_RATIO * (1 + _FEW_ROWS / len(X)) * np.quantile(ranges[varying], 0.25)
    return standard_deviations(X) if scales_differ else np.ones(X.shape[1])


def standard_deviations(X: Array) -> Array:
    """Return each column's standard deviation (d,), or 1 for a column that does not vary."""
    ranges = np.ptp(X, axis=0)
    varying = varying_columns(X)
    # Dividing by the range first keeps the squares of extreme values finite.
    return np.where(varying, (X / np.where(varying, ranges, 1)).std(axis=0) * ranges, 1)


def varying_columns(X: Array) -> Array:
    """Return a mask (d,) of the columns that vary by more than rounding."""
    return np.ptp(X, axis=0) > 1e-13 * np.abs(X).max(axis=0)


def mixed_units(X: Any, ratio: float = 30) -> str | None:
    """Return a sentence on two columns whose standard deviations differ by this `ratio` or more, or None.

    A column that is mostly one value, such as a pixel at the border, says nothing of its unit. Nor do the one or two
    in a hundred that are dead in an embedding.
    """
    if sparse.issparse(X):
        return None
    sample = X[:: max(1, len(X) // 2000)]
    ordered = np.sort(sample, axis=0)
    low, high = ordered[(len(sample) - 1) // 4], ordered[-1 - (len(sample) - 1) // 4]  # the rows around the quartiles
    columns = np.flatnonzero(high > low)
    if len(columns) < 2:
        return None
    deviations = sample[:, columns].std(axis=0, dtype=float)
    order = np.argsort(deviations)
    least = order[len(order) // 100]
    most = order[-1]
    if deviations[most] < ratio * deviations[least]:
        return None
    return (
        f"Column {columns[most]} varies {deviations[most] / deviations[least]:,.0f} times as much as column "
        f"{columns[least]} (counting from 0), so they are probably in different units, which hides the small ones."
    )
