"""Texts and images as the examples of a fit, through a frozen encoder."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.auto.options import EncoderChoice
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.precision import AUTO
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import DEFAULT_MODELS, EncoderSpec, located
from tailmargin.examples.images import FULL_WHITE
from tailmargin.examples.labelled import Examples
from tailmargin.examples.origin import Header
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.tables.combined import Combined, first_part
from tailmargin.terminal import working
from tailmargin.threads import threads_for


@dataclass(frozen=True, eq=False)
class Encoded:
    """The features `values` (N, d) that a `reader` gave. A `Combined` holds such features for each encoded column."""

    reader: Reader
    values: Any


def encode(examples: Examples, choice: EncoderChoice) -> Encoded:
    """Return the features of examples that are texts or images, with any other columns still beside them."""
    inputs = examples.inputs
    reader = frozen_reader(inputs, examples.header, choice)
    with threads_for(np.inf):  # Some builds of BLAS share their limit with an encoder's torch.
        values = inputs.with_each(reader.features) if isinstance(inputs, Combined) else reader.features(inputs)
    return Encoded(reader, values)


def frozen_reader(inputs: Raw | Combined, header: Header, choice: EncoderChoice) -> EncoderReader:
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
    return EncoderReader(saved, header.encoded, white, header.file_choices, built=encoder, quiet=choice.quiet)
