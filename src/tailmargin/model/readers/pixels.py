"""The reader of a model that was trained on raw pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from tailmargin.checks import Array
from tailmargin.examples.images import FULL_WHITE
from tailmargin.exceptions import Notes
from tailmargin.linalg import blocks
from tailmargin.model.readers.accept import as_images
from tailmargin.model.readers.base import Reader
from tailmargin.tables.dialect import Dialect

_BLOCK_IMAGES = 2000


@dataclass(frozen=True)
class PixelReader(Reader):
    """Resizes images to `size`, a width and a height, and gives their pixels from 0 to 1 in "RGB" or grey "L" `mode`.

    `white` is the value that counts as white in 16-bit files.
    """

    kind = "pixels"

    size: tuple[int, int]
    mode: str
    white: int = FULL_WHITE

    @property
    def noun(self) -> str:
        return "images"

    @property
    def feature_count(self) -> int:
        return self.size[0] * self.size[1] * {"L": 1, "RGB": 3}[self.mode]

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Array]:
        images = as_images(inputs, self.white)
        for rows in blocks(len(images), _BLOCK_IMAGES):
            yield images[rows].pixels(self.size, self.mode)

    def to_fields(self) -> dict[str, Any]:
        return {"size": list(self.size), "mode": self.mode, "white": self.white}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        width, height = fields["size"]
        return cls((width, height), fields["mode"], fields["white"])
