"""Which of the point and the comma is a table's decimal mark."""

from collections.abc import Iterator

import pandas as pd

from tailmargin.exceptions import InputError
from tailmargin.tables.numbers import is_ambiguous, proved_mark
from tailmargin.tables.table import Table

_SAMPLED_CELLS = 500  # of each column


def detect_mark(table: Table) -> str | None:
    """Return the mark that the user gave or that the table's cells show, or None if no number has a mark."""
    if table.dialect.decimal:
        return table.dialect.decimal
    cells = list(_marked_cells(table, _SAMPLED_CELLS))
    if mark := proved_mark(cells):
        return mark
    # Semicolons separate cells where the comma is the decimal mark, and there a point may group thousands.
    doubted = ",." if table.separator == ";" else ","
    for cell in cells:
        if is_ambiguous(cell, doubted):
            raise _error(table, f"has numbers such as {cell}, whose mark could be for decimals or thousands")
    return "." if any(map(is_ambiguous, cells)) else None


def mark_as_in_training(table: Table, trained: str) -> str:
    """Return the mark of a new table for a model whose training table had the mark `trained`.

    A cell such as 5.000 means what it meant in training, whatever the other rows hold. So a table that proves the
    other mark is followed only if it has no such cell, and is refused otherwise.
    """
    if table.dialect.decimal:
        return table.dialect.decimal
    proved = proved_mark(_marked_cells(table, _SAMPLED_CELLS))
    if proved is None or proved == trained:
        return trained
    for cell in filter(is_ambiguous, _marked_cells(table)):
        raise _error(
            table, f"has the decimal mark {proved!r} and the training data had {trained!r}, so {cell} could be either"
        )
    return proved


def mark_of_new_table(table: Table, trained: str | None) -> str:
    """Return the mark of a new table that the mark `trained` does not bind, since it is None or of another locale.

    A cell such as 5.000 then has one meaning, which is the usual one for such a file. The other rows never give it the
    other meaning, and can only get the table refused.
    """
    mark = detect_mark(table) or "."
    if table.dialect.decimal:
        return mark
    expects_decimal_commas = table.separator == ";" or (trained == "," and table.separator != ",")
    for cell in filter(is_ambiguous, _marked_cells(table)):
        usual_mark = "," if expects_decimal_commas and is_ambiguous(cell, ",") else "."
        if mark != usual_mark:
            raise _error(table, f"has numbers such as {cell}, and the training data did not show what that mark means")
    return mark


def _marked_cells(table: Table, most: int | None = None) -> Iterator[str]:
    """Yield the texts that have a point or a comma beside a digit, up to `most` from each column."""
    for column in table.cells:
        if column.dtype.kind in "biufMm":
            continue
        if pd.api.types.is_object_dtype(column.dtype):  # its real numbers are not written in any locale
            column = [cell.encode(errors="replace").decode() for cell in column if isinstance(cell, str)]
        texts = pd.Series(column).astype("string")
        yield from texts[texts.str.contains("[0-9０-９][.,．，]|[.,．，][0-9０-９]", na=False)].iloc[:most]


def _error(table: Table, cause: str) -> InputError:
    spelling = table.dialect.spelling
    if not spelling.has("decimal"):
        return InputError(f"{table.title} {cause}. Convert such columns to numbers first.")
    fix = spelling.setting("decimal", ",", ".")
    return InputError(f"{table.title} {cause}. Pass {fix} to say which mark is the decimal one.")
