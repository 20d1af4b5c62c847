"""`tailmargin predict`."""

import io
import sys
import warnings
from argparse import Namespace

from tailmargin.commands.model_file import TableModel
from tailmargin.data.tables import Dialect, read_table
from tailmargin.exceptions import InputError
from tailmargin.report.tables import write_csv


def main(options: Namespace) -> None:
    model = TableModel.load(options.model)
    table = read_table(options.table, model.columns, Dialect(options.encoding, options.decimal, options.sheet))
    if table.positional and len(table.columns) != len(model.columns):
        raise InputError(
            f"{table.path} has {len(table.columns)} features and the model was fitted on "
            f"{len(model.columns)}. Give the same features."
        )
    if table.empty_rows:
        warnings.warn(
            f"{table.path} has empty rows, from row {table.empty_rows[0]} on. They get no line in the output.",
            stacklevel=2,
        )
    predicted = model.classes[model.scorer(table.numbers(model.columns)).argmax(axis=1)]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(sys.stdout, [model.label], predicted[:, None].tolist())
