"""What every reader does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from tailmargin.examples.origin import FileChoices
from tailmargin.exceptions import Notes, warn_of
from tailmargin.tables.dialect import Dialect

if TYPE_CHECKING:
    from tailmargin.tables.columns import Columns


class Reader(ABC):
    """Turns inputs into features exactly as the training inputs were, with every choice that was made then."""

    kind: ClassVar[str]  # its name in the model's file

    @property
    def noun(self) -> str:
        """What it reads: "rows" of a table or a matrix, "texts" or "images"."""
        return "rows"

    @property
    def needed_columns(self) -> list[str]:
        """The columns that it needs of a table in a file."""
        return []

    @property
    def training_columns(self) -> list[str]:
        """The names of all the training data's columns, including those that were left out, if it knows them."""
        return []

    def column_names(self) -> list[str | None]:
        """Return the column of a table that each feature comes from, or nothing if none does."""
        return []

    @property
    def table_columns(self) -> "Columns | None":
        """How it reads a table's numbers, dates and categories, if it does. Their features are its last ones."""
        return None

    def with_table_columns(self, columns: "Columns") -> Self:
        """Return the reader with these in place of its `table_columns`."""
        raise NotImplementedError

    def with_paths(self, changed: Callable[[str], str]) -> Self:
        """Return the reader with each text `changed` that may be the path of its encoder's files."""
        return self

    @property
    def has_indicators(self) -> bool:
        """Whether some of its features are 0 or 1 by construction, as those of a table's categories are."""
        return False

    @property
    def file_choices(self) -> FileChoices:
        """The encoding and the sheet that were named for the training file."""
        return FileChoices()

    @property
    @abstractmethod
    def feature_count(self) -> int | None:
        """How many features it gives, if that is known without loading an encoder."""

    @abstractmethod
    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Any]:
        """Yield the features (n, d) of the `inputs`, in consecutive blocks of rows.

        The inputs are what a user passes from Python, or a `Table`, `Texts` or `Images`. Another kind than the model
        was trained on raises `InputError`. Oddities are counted in `notes`. `dialect` is for a table from Python.
        """

    def features(self, inputs: Any, devices: Sequence[str] | None = None) -> Any:
        """Return the features (n, d) of all the `inputs`, and warn of oddities. Only an encoder uses the `devices`."""
        notes = Notes()
        parts = list(self.feature_blocks(inputs, notes, Dialect()))
        warn_of(notes)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @abstractmethod
    def to_fields(self) -> dict[str, Any]:
        """Return what the model's file holds of this reader, as JSON can hold it."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Return the reader that `to_fields` described."""
