"""Texts and images as the examples of a fit, through a frozen encoder."""

from dataclasses import dataclass, field, replace

from tailmargin.auto.examples import Examples
from tailmargin.checks import Array
from tailmargin.data.combined import Combined, as_one_part, first_part
from tailmargin.data.dialect import FileChoices
from tailmargin.data.images import FULL_WHITE
from tailmargin.data.texts import Raw, Texts
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.encoders.devices import default_devices
from tailmargin.encoders.precision import AUTO
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec, located
from tailmargin.exceptions import InputError
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.terminal import working


@dataclass(frozen=True)
class EncoderChoice:
    """The Hugging Face `model` that a user named with `option`, or None for the default, and its image `size`.

    One that is `quiet` does not say how many examples came from the cache.
    """

    model: str | None
    option: str
    size: int | None = None
    quiet: bool = False
    file_choices: FileChoices = field(default_factory=FileChoices)


def encoded_examples(examples: Examples, columns: tuple[str, ...], choice: EncoderChoice) -> Examples:
    """Return `examples` with their texts or images as features. `columns` are where a table holds those."""
    examples.targets.check()  # before the encoding, which may be long
    inputs = examples.inputs
    reader = frozen_reader(inputs, columns, choice)
    devices = default_devices()

    def encode(raw: Raw) -> Array:
        return reader.encoder.features(raw, devices, quiet=choice.quiet)

    features = inputs.with_each(encode) if isinstance(inputs, Combined) else encode(inputs)
    return replace(examples, inputs=features, reader=reader, texts=texts_of(inputs))


def frozen_reader(inputs: Raw | Combined, columns: tuple[str, ...], choice: EncoderChoice) -> EncoderReader:
    """Return the reader of texts or images like these `inputs`, with its encoder loaded.

    The encoder sees the whole of each image, since what tells the classes apart may lie at its edge.
    """
    first = first_part(inputs)
    if choice.size is not None and first.noun != "images":
        raise InputError("An image size does not apply to texts. Leave it out.")
    model = located(choice.model or DEFAULT_MODELS[first.noun])
    spec = EncoderSpec("hf", model, first.noun, choice.size, crop=False, precision=AUTO)
    with working(f"Loading {spec.model}"):
        encoder = build_encoder(spec, choice.option)
    white = getattr(first, "white", FULL_WHITE)
    saved = SavedEncoder.frozen(spec, encoder)
    return EncoderReader(saved, columns, white, choice.file_choices, built=encoder, quiet=choice.quiet)


def texts_of(inputs: Raw | Combined) -> Array | None:
    """Return each example's text (n,), with several joined into one. Images have none."""
    part = as_one_part(inputs)
    return part.items if isinstance(part, Texts) else None
