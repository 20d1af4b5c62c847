"""The examples of one run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.encoding import texts_of
from tailmargin.auto.examples import Examples
from tailmargin.checks import Array
from tailmargin.data.combined import Combined, as_one_part, first_part
from tailmargin.data.dataset import Split, TableSource
from tailmargin.data.images import FULL_WHITE, Images
from tailmargin.data.origin import Origin
from tailmargin.data.targets import Targets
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
    released : whether to make the features as a run of formats 1 to 3 did, which stored only its weights.
    unlabelled : the inputs of further training examples, whose labels are withheld, or None.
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
    released: bool = False
    unlabelled: Any = None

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
        train, test = (replace(split, inputs=convert(split.inputs)) for split in (self.train, self.test))
        return replace(self, train=train, test=test)

    def encoder_reader(self, saved: SavedEncoder) -> EncoderReader:
        """Return the reader of images or texts like these, through the `saved` encoder."""
        white = getattr(first_part(self.train.inputs), "white", FULL_WHITE)
        if self.table is None:
            return EncoderReader(saved, white=white)
        return EncoderReader(saved, self.table.encoded, white, self.table.file_choices)

    def in_file_order(self, inputs: Any, reader: Reader | None) -> Examples:
        """Return a table's training examples in the file's order, with these `inputs` in place of their own."""
        assert self.table is not None
        order = np.argsort(self.train.indices)  # a run holds its examples sorted by class
        train = self.train.take(order)
        targets = Targets(np.array(self.class_names), train.labels, train.groups)
        texts = texts_of(train.inputs) if self.table.encoded else None
        return Examples(inputs[order], reader, targets, self.origin.take(order), self.table.label, texts=texts)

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
