"""The fixed features that a linear or RBF model is trained on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailmargin.auto.encoding import Encoded
from tailmargin.auto.features import describe_shares, read_features
from tailmargin.auto.grouping import grouping_of
from tailmargin.auto.options import FitOptions
from tailmargin.auto.table_features import features_of_table
from tailmargin.checks import Array
from tailmargin.experiment.data import Data
from tailmargin.flaws.grouping import Grouping
from tailmargin.geometry.scaling import Scaling
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.pixels import PixelReader
from tailmargin.tables.dialect import RULES
from tailmargin.terminal import say, working


@dataclass(frozen=True, eq=False)
class Features:
    """The `train` (N, d) and `test` (n, d) features, with the `reader` and the `scaling` that made them.

    Features that join several parts also hold the training examples' `unweighted` ones, from which a fit can start.
    Those of a table come with the `grouping` of the training examples, which its dates and times may show.
    """

    reader: Reader
    scaling: Scaling
    train: Array
    test: Array | None
    unweighted: Encoded | None = None
    grouping: Grouping | None = None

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
    columns = data.train.inputs.with_each(lambda column: reader.encoder.features(column, devices))
    encoded = Encoded(reader, columns[data.file_order])
    with working("Reading the columns") as progress:
        read = read_features(data.train.take(data.file_order), FitOptions(), progress, encoded)
    say(describe_shares(read.shares or {}))
    scaling = read.scaling or read.scalings("auto")[0]
    train = read.values[np.argsort(data.file_order)]
    test = read.reader.features(data.test.inputs, devices)
    return Features(read.reader, scaling, scaling.apply(train), scaling.apply(test), encoded)


def column_features(data: Data) -> Features:
    """Return the encoded and scaled columns of a table.

    Both are worked out on all its training rows, so that every profile and seed has the same features.
    """
    from tailmargin.model.readers.table import TableReader  # it brings pandas, which is slow to import

    assert data.table is not None and data.test is not None
    reader = TableReader.learn(data.table.inputs, data.table.labels, released=data.released)
    read = features_of_table(reader, data.table.inputs, data.table)
    assert read is not None
    read.leaks.warn(data.spelling)
    rows = data.table.indices.searchsorted(data.train.indices)
    grouping = None
    if data.table.inputs.dialect.rules == RULES and not data.released:
        grouping = grouping_of(data.table, read, FitOptions()).take(rows)
        read = read.without(grouping.clock)
    scaling = read.scalings("auto")[0]
    test = read.reader.features(data.test.inputs.select(read.reader.needed_columns))
    return Features(read.reader, scaling, scaling.apply(read.values[rows]), scaling.apply(test), grouping=grouping)
