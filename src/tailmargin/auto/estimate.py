"""The class that `estimated_errors_` has in estimators pickled with format 1. Pickles find it by this path."""

from dataclasses import dataclass

from tailmargin.checks import Array
from tailmargin.errors import Errors


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedErrors(Errors):
    interval: Array

    def to_dict(self) -> dict[str, object]:
        return {**super().to_dict(), "interval": self.interval.tolist()}
