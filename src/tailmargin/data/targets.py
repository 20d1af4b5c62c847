"""The classes and groups of training examples."""

from dataclasses import dataclass

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.margin.rank import check_size


@dataclass(frozen=True, eq=False)
class Targets:
    """`labels` (n,) are indices into `classes` (c,). `groups` (n,), if there are any, are whole numbers."""

    classes: Array
    labels: Array
    groups: Array | None = None

    def check(self) -> None:
        """Refuse what nothing can be learnt from, and what is too large."""
        if len(self.classes) < 2:
            raise InputError(f"The labels hold only one class, {self.classes.tolist()[0]!r}. Add examples of another.")
        if self.groups is not None and self.groups.min() == self.groups.max():
            raise InputError("All rows are in one group, so none can be held out. Check the groups.")
        check_size(len(self.labels), len(self.classes))
