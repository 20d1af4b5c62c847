"""The file that `tailmargin suggest` writes, and that a person fills in.

Its columns are each row's number in the pool, the pool's own columns, the likeliest labels and the label. It holds all
that a fit needs of a row, so it stays valid when the pool is moved or sorted.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.csv_text import SIGNED_WORD, guarded, unguarded
from tailmargin.tables.categories import category_of
from tailmargin.tables.encoded_columns import image_columns, images_in
from tailmargin.tables.labels import ClassIndex
from tailmargin.tables.table import Table, distinct_texts, key_of, text_of

LIKELIEST = "likeliest labels"  # the column by which such a file is known
_ROW = "row"
_ROW_BESIDE_ROW = "row in the pool"  # for a pool that has a column "row" of its own
_MISREAD = re.compile(f"'*{SIGNED_WORD}")  # harmless, but a spreadsheet would save an error in its place


def worksheet_columns(rows: Table, likeliest: Array, label: str, folder: Path) -> list[tuple[str, Array]]:
    """Return the name and the cells (b,) of each column, for these `rows` of a pool with their `likeliest` (b, k).

    The paths of images start from the `folder` that will hold the file. The images of a folder have no numbers.
    """
    columns: list[tuple[str, Array]] = []
    if rows.folder is not None:
        columns.append((_ROW_BESIDE_ROW if rows.has(_ROW) or key_of(label) == _ROW else _ROW, rows.row_numbers))
    images = image_columns(rows)
    for name, cells in zip(rows.columns, rows.cells):
        if name in images:
            columns.append((name, np.array([_path_from(folder, path) for path in images_in(rows, name).items])))
        elif name and key_of(name) != key_of(label):
            columns.append((name, np.array([guarded(text_of(cell), _MISREAD) for cell in cells], dtype=object)))
    columns.append((LIKELIEST, np.array([" | ".join(map(str, labels)) for labels in likeliest], dtype=object)))
    columns.append((label, np.full(len(rows), "", dtype=object)))
    return columns


def _path_from(folder: Path, path: str) -> str:
    try:
        return path and os.path.relpath(os.path.abspath(path), folder.resolve())
    except ValueError:  # on Windows, they are on different drives
        return os.path.abspath(path)


def is_worksheet(table: Table) -> bool:
    return table.has(LIKELIEST)


def label_column_of(worksheet: Table) -> str | None:
    """Return the name of the column that was there to be filled in, unless it has been moved."""
    following = worksheet.columns[worksheet.find(LIKELIEST) + 1 :]
    return following[0] if following else None


def content_of(worksheet: Table) -> Table:
    """Return the table without the columns that `suggest` added beside the label, and with its texts as they were."""
    added = [LIKELIEST, _ROW_BESIDE_ROW if worksheet.has(_ROW_BESIDE_ROW) else _ROW]
    table = worksheet.select_at([index for index, name in enumerate(worksheet.columns) if key_of(name) not in added])
    was_csv = worksheet.separator is not None
    return replace(table, cells=[_without_guards(cells, was_csv) for cells in table.cells], suggested=True)


def _without_guards(cells: Array, was_csv: bool) -> Array:
    """Return the cells as they were before they were written. Reading a CSV file has unguarded its formulas."""
    codes, texts = distinct_texts(cells)
    restored = [unguarded(text if was_csv else unguarded(text), _MISREAD) for text in texts]
    return cells if restored == texts else np.array(restored, dtype=object)[codes]


def as_known_labels(typed: Array, known: Array) -> Array:
    """Return the `typed` labels (n,) in one spelling each, which is that of any `known` label that they mean.

    Case and spacing do not count, and nor does the form of a number.
    """
    names = sorted(set(known.tolist()) - {""})
    indices = ClassIndex(names).of(typed)
    spellings = {category_of(name): name for name in names}
    spelt = [
        names[index] if index >= 0 else spellings.setdefault(category_of(text), text)
        for text, index in zip(typed, indices)
    ]
    return np.array(spelt, dtype=object)
