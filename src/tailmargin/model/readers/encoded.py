"""The reader of a model whose features come from a pretrained or fine-tuned network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from tailmargin.checks import Array
from tailmargin.data.dialect import Dialect, FileChoices
from tailmargin.data.images import FULL_WHITE
from tailmargin.data.notes import Notes
from tailmargin.data.texts import Raw
from tailmargin.encoders.devices import find_devices
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.linalg import blocks
from tailmargin.model.readers.accept import as_images, as_texts
from tailmargin.model.readers.base import Reader

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

_BLOCK_SIZES = {"images": 256, "texts": 4096}


@dataclass(frozen=True, eq=False)
class EncoderReader(Reader):
    """Passes images, or the texts of a table's `column`, through the `saved` encoder, which is loaded on first use.

    `white` is the value that counts as white in 16-bit images. `option` is how the user would say where the encoder
    has moved, and is not stored.
    """

    kind = "encoder"

    saved: SavedEncoder
    column: str | None = None
    white: int = FULL_WHITE
    choices: FileChoices = field(default_factory=FileChoices)
    option: str = "encoder="

    @property
    def noun(self) -> str:
        return self.saved.spec.noun

    @property
    def needed_columns(self) -> list[str]:
        return [] if self.column is None else [self.column]

    @property
    def file_choices(self) -> FileChoices:
        return self.choices

    @property
    def feature_count(self) -> int | None:
        return None if self.saved.sample is None else len(self.saved.sample)

    @cached_property
    def encoder(self) -> "Encoder":
        return self.saved.load(self.option)

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Array]:
        """Yield the features in blocks. Nothing is cached, so predicting writes nothing to disk."""
        examples = self._accepted(inputs)  # before the encoder, which is slow to load
        for rows in blocks(len(examples), _BLOCK_SIZES[self.noun]):
            yield self.encoder.features(examples[rows], find_devices(), cached=False, notes=notes)

    def dataset_features(self, inputs: Raw, devices: Sequence[str]) -> Array:
        """Return the features (n, d) of a run's own examples, through the feature cache if the encoder is frozen."""
        return self.encoder.features(self._accepted(inputs), devices, cached=not self.saved.state)

    def _accepted(self, inputs: Any) -> Raw:
        return as_images(inputs, self.white) if self.column is None else as_texts(inputs, self.column)

    def to_fields(self) -> dict[str, Any]:
        """Return the reader's fields. The fine-tuned weights are arrays of their own in the file."""
        spec = self.saved.spec
        return {
            "library": spec.library,
            "model": spec.model,
            "size": spec.size,
            "prefix": spec.prefix,
            "revision": spec.revision,
            "weights": spec.weights,
            "preprocess": spec.preprocess,
            "own": spec.own,
            "checksum": self.saved.checksum,
            "sample": self.saved.sample,
            "adapter_rank": self.saved.adapter_rank,
            "fine_tuned": list(self.saved.state),
            "column": self.column,
            "white": self.white,
            "encoding": self.choices.encoding,
            "sheet": self.choices.sheet,
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Return the reader of these `fields`, whose "state" holds the arrays that "fine_tuned" names."""
        if fields["library"] not in ("hf", "timm", "clip", "own"):
            raise ValueError(f"the encoder is of the unknown library {fields['library']}")
        spec = EncoderSpec(
            library=fields["library"],
            model=fields["model"],
            noun="images" if fields["column"] is None else "texts",
            size=fields["size"],
            prefix=fields["prefix"],
            revision=fields["revision"],
            weights=fields["weights"],
            preprocess=fields["preprocess"],
            own=fields["own"],
        )
        state = {name: fields["state"][name] for name in fields["fine_tuned"]}
        saved = SavedEncoder(spec, fields["checksum"], fields["sample"], fields["adapter_rank"], state)
        return cls(saved, fields["column"], fields["white"], FileChoices(fields["encoding"], fields["sheet"]))
