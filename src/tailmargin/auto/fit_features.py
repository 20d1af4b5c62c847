"""The features that a model is fitted on, with what is known of them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tailmargin.auto.relevance import Relevance
from tailmargin.checks import Array
from tailmargin.flaws.leaks import Leaks
from tailmargin.geometry.bounds import Bounds
from tailmargin.geometry.scaling import Scaling, candidate_scalings
from tailmargin.model.readers.base import Reader
from tailmargin.tables.kinds import CATEGORY, DATE


@dataclass(frozen=True, eq=False)
class FitFeatures:
    """The `values` (N, d) that the `reader` gives.

    Attributes
    ----------
    indicators : a mask (d,) of those that are 0 or 1 by construction.
    times : (N,) a table's dates, if any.
    shares : how much each part counts, by its name, if the examples had several.
    scaling : what gives the parts those shares, if more than one counts.
    bounds, relevance : the range within which a table's values count, and which of its columns do.
    """

    reader: Reader
    values: Any
    indicators: Array
    leaks: Leaks
    times: Array | None = None
    shares: dict[str, float] | None = None
    scaling: Scaling | None = None
    bounds: Bounds | None = None
    relevance: Relevance = field(default_factory=Relevance)

    def scalings(self, scale: bool | str, without: Array | bool = False) -> list[Scaling]:
        """Return the `candidate_scalings` that use neither the useless features nor those `without` (d,)."""
        unused = np.broadcast_to(self.relevance.useless | without, self.indicators.shape)
        bounds = self.bounds and self.bounds.doubting(self.relevance.weak)
        return candidate_scalings(self.values, scale, self.indicators, bounds, unused)

    def judged_on(self, rows: Array, labels: Array) -> "FitFeatures":
        """Return the same features, with the relevance that these `rows` alone show, given all `labels` (N,)."""
        columns = self.reader.table_columns
        if columns is None or self.bounds is None or self.shares is not None:
            return self
        values = self.values[rows]
        return replace(self, relevance=Relevance.of(columns, values, labels[rows], columns.embedded(values)))

    def without(self, useless: Array | None) -> "FitFeatures":
        """Return the same features, of which any that are marked as `useless` (d,) do not count."""
        if useless is None:
            return self
        scaling = self.scaling and replace(self.scaling, scales=np.where(useless, np.inf, self.scaling.scales))
        relevance = replace(self.relevance, useless=self.relevance.useless | useless)
        return replace(self, scaling=scaling, relevance=relevance)

    def watched(self, scaling: Scaling) -> Scaling:
        """Return the `scaling` with unrelated measurements left to novelty, since a new class may differ just there."""
        columns = self.reader.table_columns
        if columns is None or not len(self.relevance.unrelated):
            return scaling
        is_measured = ~np.isin(columns.kinds, (CATEGORY, DATE))
        return scaling.watching(self.relevance.unrelated.any(axis=0) & is_measured, self.values)
