"""The parts of a `Model` that hold its examples, or follow from them."""

from dataclasses import dataclass
from typing import Any

from tailmargin.errors import Errors
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.model.readers.base import Reader
from tailmargin.model.scorer import Scorer
from tailmargin.new_data.reference import Reference
from tailmargin.runs.results import Section


@dataclass(frozen=True, eq=False)
class Parts:
    reader: Reader
    scorer: Scorer
    errors: Errors | Section | None
    held_out_: HeldOutRecord | None
    reference: Reference | None

    @property
    def rows(self) -> list[Any]:
        """The scaled rows (n, d) of the reference and those of the kernel, as far as they hold any."""
        return [each.points for each in (self.reference, self.scorer.kernel) if each and each.points is not None]
