"""The fixed features that a linear or RBF model is trained on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailmargin.auto.examples import Examples
from tailmargin.auto.features import describe_shares, read_features
from tailmargin.auto.options import FitOptions
from tailmargin.auto.reading import features_of
from tailmargin.checks import Array
from tailmargin.data.notes import Notes, warn_of
from tailmargin.data.scaling import Scaling, candidate_scalings
from tailmargin.experiment.data import Data
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.pixels import PixelReader
from tailmargin.terminal import say, working


@dataclass(frozen=True, eq=False)
class Features:
    """The `train` (N, d) and `test` (n, d) features, with the `reader` and the `scaling` that made them.

    Features that join several parts also hold the training examples `unweighted`, from which a fit can start again.
    """

    reader: Reader
    scaling: Scaling
    train: Array
    test: Array | None
    unweighted: Examples | None = None

    @classmethod
    def unscaled(cls, reader: Reader, train: Array, test: Array | None) -> "Features":
        return cls(reader, Scaling.none(train.shape[1]), train, test)


def matrix_features(data: Data) -> Features:
    """Return the features of data that is a matrix already."""
    train = data.train.inputs
    test = None if data.test is None else data.test.inputs
    reader = MatrixReader(train.shape[1])
    if not data.standardise:
        return Features.unscaled(reader, train, test)
    scaling = Scaling.standard(train)
    return Features(reader, scaling, scaling.apply(train), scaling.apply(test))


def pixel_features(data: Data, option: object, side: int | None) -> Features:
    """Return the pixels of the images, resized to `side` or else at their own size. `option` is for messages."""
    train, test = data.images(option, "Add encoder=hf.")
    size = train.natural_size() if side is None else (side, side)
    reader = PixelReader(size, train.open(0).mode, train.white)
    return Features.unscaled(reader, train.pixels(size, reader.mode), test.pixels(size, reader.mode))


def combined_features(data: Data, reader: EncoderReader, devices: Sequence[str]) -> Features:
    """Return the features of several texts or of other columns too, weighted as `tailmargin fit` would weigh them."""
    assert data.test is not None
    encoded = data.train.inputs.with_each(lambda column: reader.encoder.features(column, devices))
    examples = data.in_file_order(encoded, reader)
    with working("Reading the columns") as progress:
        read = read_features(examples, examples.targets.labels, FitOptions(), progress)
    say(describe_shares(read.shares or {}))
    scaling = read.scaling or candidate_scalings(read.values, "auto", read.indicators)[0]
    train = read.values[np.argsort(np.argsort(data.train.indices))]
    test = features_of(read.reader, data.test.inputs, devices)
    return Features(read.reader, scaling, scaling.apply(train), scaling.apply(test), examples)


def table_features(data: Data) -> Features:
    """Return the encoded and scaled columns of a table.

    Both are worked out on all its training rows, so that every profile and seed has the same features.
    """
    from tailmargin.data.columns import Columns  # they bring pandas, which is slow to import
    from tailmargin.model.readers.table import TableReader

    assert data.table is not None and data.test is not None
    all_training = data.table.all_training
    columns = Columns.of(all_training.inputs, all_training.labels, released=data.released)
    reader = TableReader(columns, data.table.file_choices)
    notes = Notes()
    encoded = columns.encode(all_training.inputs, notes)
    scaling = candidate_scalings(encoded, "auto", columns.indicators)[0]
    train = encoded[all_training.indices.searchsorted(data.train.indices)]
    test = columns.encode(data.test.inputs.select(reader.needed_columns), notes)
    warn_of(notes)
    return Features(reader, scaling, scaling.apply(train), scaling.apply(test))
