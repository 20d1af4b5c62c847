"""The labelled examples that `fit` and `advise` read."""

from argparse import Namespace
from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.embedding import Embedding
from tailmargin.data.folder import load_classes
from tailmargin.data.labelled import read_labelled
from tailmargin.data.table import Dialect, Table
from tailmargin.data.texts import Raw
from tailmargin.estimator import TailMarginClassifier
from tailmargin.exceptions import InputError
from tailmargin.margin.space import checked_rank

_OF_TABLES = ("label", "text", "ignore", "group")


@dataclass(frozen=True, eq=False)
class Examples:
    """With an `embedding`, `X` holds its features of the images or texts."""

    label: str
    X: Table
    y: Array
    groups: Array | None
    embedding: Embedding | None = None


def classifier(options: Namespace) -> TailMarginClassifier:
    scales: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}
    return TailMarginClassifier(
        kernel=options.kernel,
        objective=options.objective,
        scale=scales[options.scale],
        rank=checked_rank("--rank", options.rank),
    )


def dialect_of(options: Namespace, prose: bool) -> Dialect:
    return Dialect(options.encoding, options.decimal, options.sheet, options.dates, prose)


def read_examples(options: Namespace) -> Examples:
    path, text = options.source, options.text
    inputs: Raw
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    if path.is_dir():
        if given := [name for name in _OF_TABLES if getattr(options, name)]:
            raise InputError(f"--{given[0]} names a column, and {path} is a folder of images. Leave it out.")
        names, split = load_classes(path)
        assert not isinstance(split.inputs, np.ndarray)
        label, inputs, y, groups, column = "label", split.inputs, np.array(names)[split.labels], None, None
    else:
        if options.size is not None:
            raise InputError(f"--size is for a folder of images, and {path} is a table. Leave it out.")
        if options.encoder and text is None:
            raise InputError("--encoder needs the column of texts. Name it with --text COLUMN.")
        rows = read_labelled(path, options.label, dialect_of(options, bool(text)), options.ignore, text, options.group)
        if text is None:
            return Examples(rows.label, rows.X, rows.y, rows.groups)
        label, inputs, y, groups, column = rows.label, rows.texts, rows.y, rows.groups, rows.X.columns[0]
    embedding, features = Embedding.of(inputs, options.encoder, options.size, column)
    return Examples(label, Table.of(features, str(path)), y, groups, embedding)
