"""The examples of one run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dataset import Split, TableSource
from tailmargin.data.images import FULL_WHITE, Images
from tailmargin.data.origin import Origin
from tailmargin.data.texts import Raw, Texts
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.scorer import Scorer
from tailmargin.spelling import CONFIG_KEYS, Spelling
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample


@dataclass(frozen=True, eq=False)
class Data:
    """The training and test examples of the dataset `name`.

    Attributes
    ----------
    counts : (c,) the class sizes before any undersampling.
    sample : the draw of a simulated dataset. A linear predictor on it needs no `test` split.
    table : the table that the examples came from, if they did.
    standardise : whether a matrix of features is to be standardised.
    is_users : whether it is the user's own data, in which groups are looked for.
    spelling : the keys that messages may name.
    """

    name: str
    class_names: list[str]
    counts: Array
    train: Split
    test: Split | None
    sample: Sample | None = None
    table: TableSource | None = None
    standardise: bool = False
    is_users: bool = False
    spelling: Spelling = CONFIG_KEYS

    @property
    def mixture(self) -> Mixture | None:
        """The model of the data, where the paper's formulas apply."""
        return self.sample.mixture if self.sample is not None and self.test is None else None

    @property
    def may_conflict(self) -> bool:
        """Whether equal examples with different labels are natural, as in a table, and not a mistake to report."""
        return self.table is not None

    @property
    def origin(self) -> Origin:
        """Where each training example is in the source."""
        inputs = self.train.inputs
        if self.table is not None:
            return self.table.origin.take(self.train.indices)
        if isinstance(inputs, Images) and inputs.in_files:
            return Origin.of_files(self.train.indices, inputs.items)
        return Origin.at(self.train.indices)

    def images(self, option: object, fix: str) -> tuple[Images, Images]:
        """Return the training and test images, which the config's `option` needs."""
        if not isinstance(self.train.inputs, Images) or self.test is None:
            raise InputError(f"{option} needs images, and dataset={self.name} has none. {fix}")
        return self.train.inputs, self.test.inputs

    def raw(self, option: object, fix: str, reads_text: bool) -> tuple[Raw, Raw]:
        """Return the training and test images, or texts if the config's `option` reads those too."""
        if isinstance(self.train.inputs, Texts) and self.test is not None:
            if not reads_text:
                raise InputError(
                    f"{option} needs images, and dataset={self.name} has texts. Use encoder=hf or backbone=hf."
                )
            return self.train.inputs, self.test.inputs
        if reads_text and not isinstance(self.train.inputs, Images):
            raise InputError(f"{option} needs images or texts, and dataset={self.name} has neither. {fix}")
        return self.images(option, fix)

    def encoder_reader(self, saved: SavedEncoder) -> EncoderReader:
        """Return the reader of images or texts like these, through the `saved` encoder."""
        if self.table is None:
            return EncoderReader(saved, white=self.train.inputs.white)
        return EncoderReader(saved, column=self.table.text, choices=self.table.file_choices)

    def model(self, reader: Reader, scorer: Scorer) -> Model:
        """Return the model of these classes that has this reader and scorer."""
        return Model(reader, scorer, np.array(self.class_names), "label" if self.table is None else self.table.label)

    def errors(self, split: Split, scores: Array, offsets: Array) -> Errors:
        """Return the errors of a split's `scores` (n, c), after subtracting the `offsets` (c,)."""
        winners = [(scores[rows] - offsets).argmax(axis=1) for rows in blocks(len(scores), 4096)]
        return Errors.from_predictions(split.labels, np.concatenate(winners), self.counts)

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
        place = self.origin.places[row]
        name = place if isinstance(place, str) else f"training row {place}"
        return f"{name} (class {self.class_names[self.train.labels[row]]})"
