"""Formats 1 to 3 of the file of `tailmargin fit`.

Format 1 has only columns of numbers, and no trees or temperature. Format 2 adds those, and format 3 an encoder. None
has the estimated errors or a held-out record, and each has the bias and the offsets together as one intercept.
"""

import numpy as np

from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.geometry.scaling import Scaling
from tailmargin.margin.kernels import Kernel
from tailmargin.model.file_format import Arrays, read_forest, read_json_array
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader, stored_columns
from tailmargin.model.scorer import Scorer
from tailmargin.tables.kinds import NUMBER


def released_file_model(arrays: Arrays) -> Model:
    """Return the model in these arrays. Damage raises `KeyError`, `TypeError` or `ValueError`."""
    version = int(arrays["format_version"])
    has_trees = any(name.startswith("forest_") for name in arrays)
    scorer = Scorer(
        scaling=Scaling(arrays["centre"], arrays["scales"]),
        kernel=Kernel(arrays["points"], float(arrays["width"])) if arrays["width"] else None,
        weights=arrays["weights"],
        bias=arrays["intercept"],
        offsets=np.zeros(len(arrays["intercept"])),
        forest=read_forest(arrays) if has_trees else None,
        temperature=float(arrays["temperature"]) if version > 1 else None,
    )
    reader = _encoder_reader(arrays) if version == 3 else _table_reader(arrays, version)
    return Model(reader, scorer, arrays["classes"], str(arrays["label"]))


def _table_reader(arrays: Arrays, version: int) -> Reader:
    from tailmargin.model.readers.table import TableReader, column_from_fields
    from tailmargin.tables.column import Column  # they bring pandas, which is slow to import
    from tailmargin.tables.columns import Columns

    if version == 1:
        return TableReader(Columns([Column(name, NUMBER) for name in arrays["columns"].tolist()]))
    return TableReader(Columns([column_from_fields(each) for each in read_json_array(arrays["reading"])]))


def _encoder_reader(arrays: Arrays) -> Reader:
    fields = read_json_array(arrays["encoder"])
    noun = "images" if fields["column"] is None else "texts"
    spec = EncoderSpec("hf", fields["model"], noun, fields["size"], fields["prefix"], released=True)
    saved = SavedEncoder(spec, fields["checksum"], fields["sample"])
    return EncoderReader(saved, stored_columns(fields["column"]), fields["white"])
