"""Examples that have several parts, as a ticket has a subject, a body and other columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tailmargin.checks import Array
from tailmargin.examples.texts import Texts, joined

if TYPE_CHECKING:
    from tailmargin.tables.table import Table


@dataclass(frozen=True, eq=False)
class Combined:
    """A `table` whose first columns are also held as `encoded` ones, by name.

    An encoded column is `Texts` or `Images`, or their features (n, d) once an encoder has read them.
    """

    table: "Table"
    encoded: dict[str, Any]

    @property
    def others(self) -> "Table":
        """The table of the columns that are not encoded, of which there may be none."""
        return self.table.select_at(range(len(self.encoded), len(self.table.columns)))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Array | slice) -> "Combined":
        return Combined(self.table[rows], {name: column[rows] for name, column in self.encoded.items()})

    def with_each(self, convert: Callable[[Any], Any]) -> "Combined":
        """Return the examples with each encoded column passed through `convert`."""
        return Combined(self.table, {name: convert(column) for name, column in self.encoded.items()})


def first_part(inputs: Any) -> Any:
    """Return the first encoded column of a `Combined`, and any other inputs as they are."""
    return next(iter(inputs.encoded.values())) if isinstance(inputs, Combined) else inputs


def as_one_part(inputs: Any) -> Any:
    """Return the texts of a `Combined` joined, or its one column of images. Any other inputs stay as they are."""
    first = first_part(inputs)
    if isinstance(inputs, Combined) and isinstance(first, Texts):
        return joined(list(inputs.encoded.values()))
    return first


def texts_of(inputs: Any) -> Array | None:
    """Return each example's text (n,), with several joined into one. Other inputs have none."""
    part = as_one_part(inputs)
    return part.items if isinstance(part, Texts) else None
