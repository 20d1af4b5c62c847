"""What `TunedOffsetClassifier` keeps of its training data, to judge new rows. That is no row of it."""

import sys
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.decisions.policy import Policy
from tailmargin.examples.labelled import Examples
from tailmargin.examples.origin import Origin
from tailmargin.exceptions import InputError, Notes
from tailmargin.geometry.microaggregation import secret_generator
from tailmargin.geometry.scaling import Scaling
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.model import file_format
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.table import TableReader
from tailmargin.new_data.baseline import Baseline
from tailmargin.new_data.reference import Reference
from tailmargin.new_data.summarising import clusters_of, summarised
from tailmargin.spelling import NO_READING_OPTIONS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.frames import as_pandas
from tailmargin.tables.kinds import FREE_TEXT, IMAGE_PATHS
from tailmargin.tables.python_data import checked_rows
from tailmargin.tables.rare_cells import with_rounded_values, without_rare_cells
from tailmargin.tables.table import Table
from tailmargin.unlabelled.sample import stacked

_DIALECT = Dialect(spelling=NO_READING_OPTIONS)


@dataclass(frozen=True, eq=False)
class WrappedRecord:
    """The parts of a `Baseline`, and the `policy`.

    What the wrapped classifier makes of its inputs is unknown. So a table or a matrix gets features of our own, from
    the `reader` and the `scaling`. Other inputs have no reader. Nor has a table with texts or images, which such
    features would leave out, or one that could not be read, for the reason in `unread`.
    """

    record: HeldOutRecord
    reference: Reference
    offsets: Array
    errors: EstimatedErrors
    reader: Reader | None
    scaling: Scaling
    unread: str = ""
    policy: Policy = field(default_factory=Policy)

    @classmethod
    def of(cls, assessment: Assessment, errors: EstimatedErrors, X: Any, examples: Examples) -> "WrappedRecord":
        """Return the record of a classifier with this `assessment`, trained on `X` with the `examples`' labels."""
        held_out = assessment.for_record
        assert held_out.examples is not None
        reader = None
        scaling = Scaling.none(0)
        unread = ""
        try:
            if read := read_points(X, examples):
                reader, scaling, points = read
                held_out = replace(held_out, examples=replace(held_out.examples, points=points))
        except ValueError as error:
            unread = str(error)
        record = HeldOutRecord.of(held_out, Origin.at(np.arange(len(examples.labels))))
        reference = Reference.of(held_out)
        rng = secret_generator(record.scores if reference.points is None else reference.points)
        origin = scaling.for_novelty.apply(np.zeros((1, len(scaling.centre))))
        width = len(reader.needed_columns) if reader else sys.maxsize
        record, reference = summarised(record, reference, clusters_of(record, reference, rng), origin, width, rng)
        return cls(record, reference, assessment.offsets, errors, reader, scaling, unread)

    @cached_property
    def baseline(self) -> Baseline:
        column_names = list if self.reader is None else self.reader.column_names
        columns = None if self.reader is None else self.reader.table_columns
        scaled = self.scaling.for_novelty.apply
        return Baseline(self.record, self.reference, self.offsets, self.errors, scaled, column_names, columns)

    def features(self, X: Any) -> Any:
        """Return the features (n, d) of new rows, or None if they are judged by their scores alone."""
        if self.unread:
            warnings.warn(
                f"Rows are judged by their scores alone, and not by their columns. {self.unread}", stacklevel=4
            )
        if self.reader is None:
            return None
        return stacked(*self.reader.feature_blocks(checked_rows(X), Notes(), _DIALECT))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays that a model's file would hold, with their format version."""
        arrays = {
            "offsets": self.offsets,
            **file_format.scaling_arrays(self.scaling),
            "unread": self.unread,
            **({} if self.reader is None else file_format.reader_arrays(self.reader)),
            **file_format.errors_arrays(self.errors),
            **file_format.record_arrays(self.record),
            **file_format.reference_arrays(self.reference),
            **file_format.policy_arrays(self.policy),
        }
        return unpickled, (file_format.FORMAT, {name: np.asarray(each) for name, each in arrays.items()})


def unpickled(version: int, arrays: file_format.Arrays) -> WrappedRecord:
    """Return the record in a pickle. Pickles find this function by its name and module."""
    file_format.check_pickle_version(version)
    classes = len(arrays["offsets"])
    record = file_format.read_record(arrays, classes)
    reference = file_format.read_reference(arrays, record, version)
    errors = file_format.read_errors(arrays, classes, version)
    if record is None or reference is None or not isinstance(errors, EstimatedErrors):
        raise InputError("This pickle is damaged. Copy it again, or fit the classifier again.")
    return WrappedRecord(
        record=record,
        reference=reference,
        offsets=arrays["offsets"],
        errors=errors,
        reader=file_format.read_reader(arrays) if "reader" in arrays else None,
        scaling=file_format.read_scaling(arrays),
        unread=str(arrays["unread"]),
        policy=file_format.read_policy(arrays, classes),
    )


def read_points(X: Any, examples: Examples) -> tuple[Reader, Scaling, Any] | None:
    """Return a reader and a scaling for a table or a matrix, as our own classifier would choose, and its points."""
    X = as_pandas(X)
    if not sparse.issparse(X) and not isinstance(X, pd.DataFrame) and np.ndim(X) != 2:
        return None
    rows = checked_rows(X)
    if sparse.issparse(rows):
        return MatrixReader(rows.shape[1]), Scaling.none(rows.shape[1]), rows
    table = Table.of(rows, dialect=_DIALECT)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns that we leave out, which the classifier may well use
        reader = TableReader.learn(table, examples.labels, may_have_none=True)
    columns = without_rare_cells(reader.columns, table, examples.groups)
    if not columns.used or columns.names(FREE_TEXT, IMAGE_PATHS):
        return None
    reader = reader.with_table_columns(with_rounded_values(columns, columns.encode(table, Notes())))
    values = reader.training_features(table)
    scaling = reader.plain_scaling(values, "auto")
    return reader, scaling, scaling.apply(values)
