"""What a check finds in a batch, for programs and in sentences."""

import math
from dataclasses import dataclass
from typing import Any

from tailmargin.checks import Array
from tailmargin.spelling import quoted


@dataclass(frozen=True, eq=False)
class BatchCheck:
    """How a batch compares with the training data. Printed, it gives the verdict in sentences.

    Attributes
    ----------
    rows : int
        The size of the batch.
    shifted : bool
        Whether it has more novel rows than chance explains, or features that have moved. New class shares alone are no
        shift.
    has_novel_rows, has_moved : bool
        Which of those two signs were found.
    novel_share : float
        The estimated share of its rows that are like none of the classes.
    class_shares : array of shape (c,)
        The classes' estimated shares among the other rows.
    class_share_intervals : array of shape (c, 2)
        Their 90% intervals, which allow for the sizes of the batch and of the training data.
    expected_accuracy : float
        The model's accuracy on those rows. It and the shares are NaN if hardly any are left.
    shares_changed : bool
        Whether the classes' shares differ from those of training by more than chance explains.
    moved_columns : dict
        The columns of a table that have moved, the furthest first. Each has the largest share of the rows that has
        crossed one of its quantiles.
    conclusive : bool
        Whether the batch and the training data have enough independent rows to show more than a gross shift.
    """

    rows: int
    novel_share: float
    class_shares: Array
    class_share_intervals: Array
    expected_accuracy: float
    shares_changed: bool
    moved_columns: dict[str, float]
    has_novel_rows: bool
    has_moved: bool
    conclusive: bool

    @property
    def shifted(self) -> bool:
        return self.has_novel_rows or self.has_moved

    @property
    def finding(self) -> str:
        """The verdict in a sentence or two."""
        signs = []
        if self.has_novel_rows:
            signs.append(f"about {self.novel_share:.0%} of it is like none of the classes")
        if len(self.moved_columns) == 1:
            signs.append(f"the column {quoted(list(self.moved_columns))} has moved")
        elif self.moved_columns:
            signs.append(f"the columns {quoted(list(self.moved_columns), most=3)} have moved")
        elif self.has_moved and not signs:
            signs.append("its features have moved")
        if signs:
            return f"This batch is unlike the training data: {', and '.join(signs)}."
        if not self.conclusive:
            found = "Only the classes' shares have changed" if self.shares_changed else "No shift was found"
            return f"{found}, but there are too few independent rows here or in training to show a moderate shift."
        if self.shares_changed:
            return "Only the classes' shares have changed. Otherwise this batch is like the training data."
        return "This batch is like the training data."

    @property
    def outlook(self) -> str:
        """The accuracy to expect, in one or two sentences."""
        if math.isnan(self.expected_accuracy):
            return "Too few rows are like the classes to estimate their shares or the accuracy."
        where = " on the rest" if self.has_novel_rows else ""
        doubt = " After a shift that is often too high, so label some rows and measure it." if self.shifted else ""
        accuracy = "0.99 or more" if self.expected_accuracy > 0.99 else f"about {self.expected_accuracy:.2f}"
        return f"Expect an accuracy of {accuracy}{where}.{doubt}"

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("class_shares", "class_share_intervals")}
        return {"shifted": self.shifted, **vars(self), **arrays}

    def __str__(self) -> str:
        return f"{self.finding} {self.outlook}"
