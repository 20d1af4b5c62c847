"""The fixed features that a linear or RBF model is trained on."""

from dataclasses import dataclass

from tailmargin.checks import Array
from tailmargin.data.notes import Notes, warn_of
from tailmargin.data.scaling import Scaling, candidate_scalings
from tailmargin.experiment.data import Data
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.pixels import PixelReader


@dataclass(frozen=True, eq=False)
class Features:
    """The `train` (N, d) and `test` (n, d) features, with the `reader` and the `scaling` that made them."""

    reader: Reader
    scaling: Scaling
    train: Array
    test: Array | None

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


def table_features(data: Data) -> Features:
    """Return the encoded and scaled columns of a table.

    Both are worked out on all its training rows, so that every profile and seed has the same features.
    """
    from tailmargin.data.columns import Columns  # they bring pandas, which is slow to import
    from tailmargin.model.readers.table import TableReader

    assert data.table is not None and data.test is not None
    all_training = data.table.all_training
    columns = Columns.of(all_training.inputs, all_training.labels)
    reader = TableReader(columns, data.table.file_choices)
    notes = Notes()
    encoded = columns.encode(all_training.inputs, notes)
    scaling = candidate_scalings(encoded, "auto", columns.indicators)[0]
    train = encoded[all_training.indices.searchsorted(data.train.indices)]
    test = columns.encode(data.test.inputs.select(reader.needed_columns), notes)
    warn_of(notes)
    return Features(reader, scaling, scaling.apply(train), scaling.apply(test))
