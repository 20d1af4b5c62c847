"""Texts as the inputs of a dataset."""

import hashlib
from dataclasses import dataclass

from tailmargin.checks import Array
from tailmargin.data.images import Images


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


Raw = Images | Texts  # what an encoder reads
