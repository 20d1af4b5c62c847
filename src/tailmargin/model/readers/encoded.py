"""The reader of a model whose features come from a pretrained or fine-tuned network."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from tailmargin.checks import Array
from tailmargin.encoders.devices import default_devices
from tailmargin.encoders.precision import SINGLE
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import LIBRARIES, EncoderSpec
from tailmargin.examples.images import FULL_WHITE
from tailmargin.examples.origin import FileChoices
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import Notes
from tailmargin.linalg import blocks
from tailmargin.model.readers.accept import as_images, as_texts
from tailmargin.model.readers.base import Reader
from tailmargin.tables.dialect import Dialect

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

BLOCK_SIZES = {"images": 256, "texts": 4096}


@dataclass(frozen=True, eq=False)
class EncoderReader(Reader):
    """Passes images, or texts, through the `saved` encoder, which is loaded on first use.

    Attributes
    ----------
    columns : where a table holds the images' paths or the texts. Several texts are joined into one.
    white : the value that counts as white in 16-bit images.
    option : how the user would say where the encoder has moved. It is not stored.
    built : the encoder, if training has just used it. It is not stored.
    quiet : whether not to say how many examples came from the cache. It is not stored.
    """

    kind = "encoder"

    saved: SavedEncoder
    columns: tuple[str, ...] = ()
    white: int = FULL_WHITE
    choices: FileChoices = field(default_factory=FileChoices)
    option: str = "encoder="
    built: "Encoder | None" = None
    quiet: bool = False

    @property
    def noun(self) -> str:
        return self.saved.spec.noun

    @property
    def needed_columns(self) -> list[str]:
        return list(self.columns)

    @property
    def file_choices(self) -> FileChoices:
        return self.choices

    @property
    def feature_count(self) -> int | None:
        return None if self.saved.sample is None else len(self.saved.sample)

    @cached_property
    def encoder(self) -> "Encoder":
        return self.built or self.saved.load(self.option)

    def with_paths(self, changed: Callable[[str], str]) -> Self:
        return replace(self, saved=replace(self.saved, spec=self.saved.spec.with_paths(changed)))

    def feature_blocks(self, inputs: Any, notes: Notes, dialect: Dialect) -> Iterator[Array]:
        """Yield the features in blocks. Nothing is cached, so predicting writes nothing to disk."""
        examples = self.examples_in(inputs, self.columns)  # before the encoder, which is slow to load
        for rows in blocks(len(examples), BLOCK_SIZES[self.noun]):
            yield self.encoder.features(examples[rows], default_devices(), cached=False, notes=notes)

    def features(self, inputs: Any, devices: Sequence[str] | None = None) -> Array:
        """Return the features (n, d) of all the `inputs`, through the feature cache if the encoder is frozen."""
        examples = self.examples_in(inputs, self.columns)
        return self.encoder.features(
            examples, devices or default_devices(), cached=not self.saved.state, quiet=self.quiet
        )

    def examples_in(self, inputs: Any, columns: Sequence[str]) -> Raw:
        """Return the images or texts that a user passed, or that a table holds in these `columns`."""
        return as_images(inputs, self.white, columns) if self.noun == "images" else as_texts(inputs, columns)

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
            "noun": spec.noun,
            "crop": spec.crop,
            "released": spec.released,
            "precision": spec.precision,
            "checksum": self.saved.checksum,
            "sample": self.saved.sample,
            "adapter_rank": self.saved.adapter_rank,
            "fine_tuned": list(self.saved.state),
            "column": self.columns[0] if len(self.columns) == 1 else list(self.columns) or None,
            "white": self.white,
            "encoding": self.choices.encoding,
            "sheet": self.choices.sheet,
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Return the reader of these `fields`, whose "state" holds the arrays that "fine_tuned" names."""
        if fields["library"] not in LIBRARIES:
            raise ValueError(f"the encoder is of the unknown library {fields['library']}")
        spec = EncoderSpec(
            library=fields["library"],
            model=fields["model"],
            noun=fields.get("noun", "images" if fields["column"] is None else "texts"),
            size=fields["size"],
            prefix=fields["prefix"],
            revision=fields["revision"],
            weights=fields["weights"],
            preprocess=fields["preprocess"],
            own=fields["own"],
            crop=fields.get("crop", True),
            released=fields.get("released", True),
            precision=fields.get("precision", SINGLE),
        )
        state = {name: fields["state"][name] for name in fields["fine_tuned"]}
        saved = SavedEncoder(spec, fields["checksum"], fields["sample"], fields["adapter_rank"], state)
        return cls(
            saved, stored_columns(fields["column"]), fields["white"], FileChoices(fields["encoding"], fields["sheet"])
        )


def stored_columns(column: str | list[str] | None) -> tuple[str, ...]:
    """Return the columns that a file gives as one name, a list of them or null."""
    return (column,) if isinstance(column, str) else tuple(column or ())
