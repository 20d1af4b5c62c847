"""The examples of one run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.data.dataset import Split
from tailmargin.data.images import FULL_WHITE, Images
from tailmargin.data.texts import Raw, Texts
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample


@dataclass(frozen=True, eq=False)
class Data:
    """`counts` are the class sizes before any undersampling. A linear predictor on a `sample` needs no `test` split."""

    name: str
    class_names: list[str]
    counts: Array
    train: Split
    test: Split | None
    sample: Sample | None = None

    @property
    def mixture(self) -> Mixture | None:
        """The model of the data, where the paper's formulas apply."""
        return self.sample.mixture if self.sample is not None and self.test is None else None

    def images(self, reader: object, fix: str) -> tuple[Images, Images]:
        """The training and test images, for the option `reader`."""
        train, test = self.train.inputs, self.test and self.test.inputs
        if not isinstance(train, Images) or not isinstance(test, Images):
            raise InputError(f"{reader} needs images, and dataset={self.name} has none. {fix}")
        return train, test

    def raw(self, reader: object, fix: str, reads_text: bool) -> tuple[Raw, Raw]:
        """The training and test images, or texts if the option `reader` reads those too."""
        train, test = self.train.inputs, self.test and self.test.inputs
        if not isinstance(train, Texts) or not isinstance(test, Texts):
            if reads_text and not isinstance(train, Images):
                raise InputError(f"{reader} needs images or texts, and dataset={self.name} has neither. {fix}")
            return self.images(reader, fix)
        if not reads_text:
            raise InputError(
                f"{reader} needs images, and dataset={self.name} has texts. Use encoder=hf or backbone=hf."
            )
        return train, test

    def errors(self, split: Split, scores: Array, offsets: Array) -> Errors:
        winners = [(scores[rows] - offsets).argmax(axis=1) for rows in blocks(len(scores), 4096)]
        return Errors.from_predictions(split.labels, np.concatenate(winners), self.counts)

    def chosen(self) -> dict[str, Any]:
        """What train_indices.json holds."""
        inputs = self.train.inputs
        content: dict[str, Any] = {"indices": self.train.indices.tolist(), "labels": self.train.labels.tolist()}
        if isinstance(inputs, Images) and inputs.in_files:
            content |= {"files": inputs.items.tolist()} | (
                {} if inputs.white == FULL_WHITE else {"white": inputs.white}
            )
        return content

    def example(self, row: int) -> str:
        """A training example as its owner knows it."""
        name = self.chosen()["files"][row] if "files" in self.chosen() else f"training row {self.train.indices[row]}"
        return f"{name} (class {self.class_names[self.train.labels[row]]})"
