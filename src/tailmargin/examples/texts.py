"""Texts as the inputs of a dataset."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.images import Images


@dataclass(frozen=True, eq=False)
class Texts:
    """`items` is an array of strings. It has the methods of `Images` that an encoder uses."""

    items: Array
    noun = "texts"

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: Array | slice) -> "Texts":
        return Texts(self.items[rows])

    def open(self, index: int) -> str:
        return self.items[index]

    def digest(self, index: int) -> str:
        """Return a hash of a text, which is its key in the feature cache."""
        return hashlib.sha256(self.items[index].encode(errors="backslashreplace")).hexdigest()[:32]


def joined(columns: Sequence[Texts]) -> Texts:
    """Return one text for each row of these columns, with a line for each cell that is not empty."""
    rows = zip(*(column.items for column in columns))
    return Texts(np.array(["\n".join(filter(None, cells)) for cells in rows], dtype=object))


Raw = Images | Texts  # what an encoder reads
