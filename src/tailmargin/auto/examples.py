"""What a model is fitted on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.data.dialect import Dialect
from tailmargin.data.origin import Origin
from tailmargin.data.targets import Targets
from tailmargin.exceptions import InputError
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import MatrixReader


@dataclass(frozen=True, eq=False)
class Examples:
    """N labelled examples.

    Attributes
    ----------
    inputs : a `Table`, whose reader the fit works out; or the features (N, d) that `reader` gave; or a `Combined` with
        such features for each encoded column.
    reader : what will turn new inputs into such features, or None for a `Table`.
    targets : their classes and groups.
    origin : where each example is in the source.
    label : the name of the column of classes.
    keep_class_order : whether to train with the classes in the order given, and not in one that follows their names.
    texts : (N,) what the features were made from, if that was texts.
    pool : unlabelled inputs of any kind that the reader takes, or None.
    source : the whole `Table` that the examples are the labelled rows of, if it has others.
    suggested : whether some examples were labelled because they were suggested, and so are no random sample.
    """

    inputs: Any
    reader: Reader | None
    targets: Targets
    origin: Origin
    label: str = "label"
    keep_class_order: bool = False
    texts: Array | None = None
    pool: Any = None
    source: Any = None
    suggested: bool = False

    def without(self, dropped: Array) -> "Examples":
        """Return the examples that are not of the classes in the mask `dropped` (c,)."""
        targets = self.targets
        kept = np.flatnonzero(~dropped[targets.labels])
        labels = np.unique(targets.labels[kept], return_inverse=True)[1]
        groups = None if targets.groups is None else np.unique(targets.groups[kept], return_inverse=True)[1]
        return replace(
            self,
            inputs=self.inputs[kept],
            targets=Targets(targets.classes[~dropped], labels, groups),
            origin=self.origin.take(kept),
            texts=None if self.texts is None else self.texts[kept],
        )


def labelled_examples(y: Any, groups: Any) -> tuple[Examples, Array]:
    """Return the examples of a scikit-learn `fit` that have a label, as yet without inputs, and their mask (n,)."""
    from tailmargin.data.python_data import read_targets  # pandas and scikit-learn take a second to import

    targets, has_label = read_targets(y, groups)
    label = y.name if isinstance(getattr(y, "name", None), str) and y.name else "label"
    return Examples(None, None, targets, Origin.at(np.flatnonzero(has_label)), label), has_label


def python_examples(rows: Any, y: Any, groups: Any, dialect: Dialect, precomputed: bool = False) -> Examples:
    """Return the examples that have a label, from the arguments of a scikit-learn `fit`.

    `rows` is a data frame, an array or a sparse matrix, as `checked_rows` returns them. A `precomputed` one is a
    kernel matrix (N, N).
    """
    from sklearn.utils.validation import check_consistent_length

    from tailmargin.data.table import Table

    examples, has_label = labelled_examples(y, groups)
    check_consistent_length(rows, has_label)
    if precomputed and (rows.shape[0] != rows.shape[1] or not has_label.all()):
        raise InputError(
            f'With kernel="precomputed", X must be a square Gram matrix of labelled rows; got shape {rows.shape}.'
        )
    if precomputed or sparse.issparse(rows):
        if dialect.kinds:
            raise InputError("kinds is for a data frame or a dense array of features. Leave it out.")
        features = rows if has_label.all() else rows[has_label]
        return replace(examples, inputs=features, reader=MatrixReader(rows.shape[1]))
    table = Table.of(rows, dialect=dialect)
    for name in dialect.kinds:
        table.find(name, fix="Check the names in kinds.")
    return replace(examples, inputs=table[has_label], source=None if has_label.all() else table)
