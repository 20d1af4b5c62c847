"""The examples of one run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.errors import Errors
from tailmargin.examples.images import FULL_WHITE, Images
from tailmargin.examples.labelled import Examples, Split
from tailmargin.examples.texts import Raw, Texts
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.scorer import Scorer
from tailmargin.spelling import CONFIG_KEYS, Spelling
from tailmargin.tables.combined import Combined, as_one_part, first_part
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(Split):
    """The split that a run drew from the dataset `name`, with what the run must know of that dataset.

    Attributes
    ----------
    counts : (c,) the class sizes before any undersampling.
    sample : the draw of a simulated dataset. A linear predictor on it needs no `test` examples.
    table : all the training examples of a table, before any classes or examples were chosen. Other data has None.
    standardise : whether a matrix of features is to be standardised.
    is_users : whether it is the user's own data, in which groups are looked for.
    spelling : the keys that messages may name.
    released : whether to make the features as a run of formats 1 to 3 did, which stored only its weights.
    unlabelled : the inputs of further training examples, whose labels are withheld, or None.
    """

    name: str
    counts: Array
    sample: Sample | None = None
    table: Examples | None = None
    standardise: bool = False
    is_users: bool = False
    spelling: Spelling = CONFIG_KEYS
    released: bool = False
    unlabelled: Any = None

    @property
    def mixture(self) -> Mixture | None:
        """The model of the data, where the paper's formulas apply."""
        return self.sample.mixture if self.sample is not None and self.test is None else None

    @property
    def has_plain_columns(self) -> bool:
        """Whether the examples are rows of a table with no texts or images."""
        return self.table is not None and not self.train.header.encoded

    @property
    def may_conflict(self) -> bool:
        """Whether equal examples with different labels are natural, as in a table, and not a mistake to report."""
        return self.table is not None

    def images(self, option: object, fix: str) -> tuple[Images, Images]:
        """Return the training and test images, which the config's `option` needs."""
        if isinstance(self.train.inputs, Combined):
            raise InputError(f"{option} reads one input, and dataset={self.name} has several. Use encoder=hf.")
        if not isinstance(self.train.inputs, Images) or self.test is None:
            raise InputError(f"{option} needs images, and dataset={self.name} has none. {fix}")
        return self.train.inputs, self.test.inputs

    def raw(self, option: object, fix: str, reads_text: bool) -> tuple[Raw, Raw]:
        """Return the training and test images, or texts if the config's `option` reads those too.

        Of several columns, they are the first's.
        """
        if isinstance(self.train.inputs, Combined):
            return self._with_inputs(first_part).raw(option, fix, reads_text)
        if isinstance(self.train.inputs, Texts) and self.test is not None:
            if not reads_text:
                raise InputError(
                    f"{option} needs images, and dataset={self.name} has texts. Use encoder=hf or backbone=hf."
                )
            return self.train.inputs, self.test.inputs
        if reads_text and not isinstance(self.train.inputs, Images):
            raise InputError(f"{option} needs images or texts, and dataset={self.name} has neither. {fix}")
        return self.images(option, fix)

    def for_one_network(self, option: object) -> "Data":
        """Return the data with any several texts joined into one, as the network `option` is fine-tuned on them."""
        if not isinstance(self.train.inputs, Combined):
            return self
        if self.train.inputs.others.columns:
            raise InputError(
                f"{option} is fine-tuned on texts or images alone. "
                "Leave out dataset.with_columns, or use a frozen encoder with backbone=rbf."
            )
        return self._with_inputs(as_one_part)

    def _with_inputs(self, convert: Callable[[Any], Any]) -> "Data":
        assert self.test is not None
        train, test = (replace(each, inputs=convert(each.inputs)) for each in (self.train, self.test))
        return replace(self, train=train, test=test)

    def encoder_reader(self, saved: SavedEncoder) -> EncoderReader:
        """Return the reader of images or texts like these, through the `saved` encoder."""
        white = getattr(first_part(self.train.inputs), "white", FULL_WHITE)
        header = self.train.header
        return EncoderReader(saved, header.encoded, white, header.file_choices)

    @property
    def file_order(self) -> Array:
        """The positions (N,) that put the training examples, which a run sorts by class, in their source's order."""
        return np.argsort(self.train.indices)

    def model(self, reader: Reader, scorer: Scorer) -> Model:
        """Return the model of these classes that has this reader and scorer."""
        return Model(reader, scorer, self.train.classes, self.train.header.label)

    def errors(self, examples: Examples, scores: Array, offsets: Array) -> Errors:
        """Return the errors of some examples' `scores` (n, c), after subtracting the `offsets` (c,)."""
        winners = [(scores[rows] - offsets).argmax(axis=1) for rows in blocks(len(scores), 4096)]
        return Errors.from_predictions(examples.labels, np.concatenate(winners), self.counts)

    def chosen(self) -> dict[str, Any]:
        """Return the training examples as train_indices.json lists them."""
        inputs = self.train.inputs
        content: dict[str, Any] = {"indices": self.train.indices.tolist(), "labels": self.train.labels.tolist()}
        if isinstance(inputs, Images) and inputs.in_files:
            content["files"] = inputs.items.tolist()
            if inputs.white != FULL_WHITE:
                content["white"] = inputs.white
        return content

    def example(self, row: int) -> str:
        """Return the name by which its owner knows a training example."""
        place = self.train.origin.places[row]
        name = place if isinstance(place, str) else f"training row {place}"
        return f"{name} (class {self.class_names[self.train.labels[row]]})"
