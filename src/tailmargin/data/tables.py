"""Read a user's table from CSV, TSV, Excel, Parquet or `.npz`, a part at a time."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.data.features import feature_matrix, label_vector
from tailmargin.data.sheets import Row, excel_sheets, text_rows
from tailmargin.data.table import Dialect, Table, key_of, text_of
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.terminal import say

_PART_CELLS = 500_000


def read_table(path: Path, expected: Sequence[str], dialect: Dialect, label: str | None = None) -> Table:
    """`expected` names columns that mark the header row. `label` is the label column when fitting."""
    parts = list(read_parts(path, expected, dialect, label))
    if len(parts) == 1:
        return parts[0]
    cells = [
        pd.concat(map(pd.Series, column), ignore_index=True).array for column in zip(*(part.cells for part in parts))
    ]
    return replace(parts[0], cells=cells, rows=np.concatenate([part.rows for part in parts]))


def read_parts(path: Path, expected: Sequence[str], dialect: Dialect, label: str | None = None) -> Iterator[Table]:
    """Workbooks and `.npz` files are loaded whole."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(4)
    if not start:
        raise InputError(f"{path} is empty. It needs a header and a row for each example.")
    parts: Iterable[Table]
    if path.suffix.lower() == ".npz":
        parts = [_from_arrays(path, label)]
    elif start == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
        parts = _from_parquet(path)
    elif start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        parts = _from_rows(path, _sheet(path, expected, dialect.sheet), expected, None, label is None, dialect.prose)
    else:
        rows, separator = text_rows(path, dialect.encoding, expected if dialect.prose else ())
        parts = _from_rows(path, rows, expected, separator, label is None, dialect.prose)
    return (replace(part, dialect=dialect) for part in parts)


def _sheet(path: Path, expected: Sequence[str], name: str | None) -> list[Row]:
    """The sheet asked for, or else the one that has the expected columns. A hidden sheet comes last."""
    sheets, wanted = excel_sheets(path), set(map(key_of, expected))

    def suitability(title: str) -> tuple[bool, bool]:
        rows, visible = sheets[title]
        # A sheet that explains the columns names them too, but not in its first full row.
        heads = [set(map(key_of, cells)) - {""} for _, cells in rows[:100]]
        first = next((head for head in heads[:-1] if len(head) >= max(2, max(map(len, heads)) - 1)), set())
        return wanted <= first, visible

    best = [title for title in sheets if suitability(title) == max(map(suitability, sheets))]
    if name not in sheets and (name is not None or len(best) > 1):
        raise InputError(f"{path} has the sheets {', '.join(sheets)}. Choose one with --sheet.")
    if name is None and len(sheets) > 1:
        say(f"Reading the sheet {best[0]!r} of {path}; --sheet chooses another.")
    return sheets[name or best[0]][0] if sheets else []


def _filled(cells: list[Any]) -> bool:
    return any(map(text_of, cells))


def _from_rows(
    path: Path, given: Iterable[Row], expected: Sequence[str], separator: str | None, predicting: bool, prose: bool
) -> Iterator[Table]:
    rows = iter(given)
    head = list(islice(rows, 300))
    top = _header_place(path, head, expected)
    columns, nameless, batch = list(map(text_of, head[top][1])), set[int](), list[Row]()
    # Cells are kept as Arrow's strings, which take a fraction of the memory.
    dtype, started, empty, gap = object if separator is None else "string[pyarrow]", False, 0, 0

    def part() -> Table:
        cells = [pd.array(list(column), dtype=dtype) for column in zip(*(cells for _, cells in batch))]
        nameless.update(index for index, name in enumerate(columns) if not name and _filled(cells[index]))
        return Table(str(path), columns, cells, np.array([number for number, _ in batch]), separator=separator)

    alone = prose and len(columns) == 1
    for number, cells in _with_empty_texts(chain(head[top + 1 :], rows)) if alone else chain(head[top + 1 :], rows):
        if not alone and not _filled(cells):
            empty = empty or number * started
            continue
        started, gap = True, gap or empty
        if len(cells) != len(columns):
            if _filled(cells[len(columns) :]):
                raise InputError(
                    f"{path}, row {number} has {len(cells)} cells and the header has {len(columns)}. "
                    "Put quotes around any value that contains the separator."
                )
            cells = [*cells, *[""] * len(columns)][: len(columns)]
        if len(batch) * len(columns) >= _PART_CELLS:
            yield part()
            batch.clear()
        batch.append((number, cells))
    yield part()
    for index in sorted(nameless):
        warnings.warn(f"Column {index + 1} of {path} has no name, so it is left out.", stacklevel=3)
    if gap and predicting:
        warnings.warn(f"{path} has empty rows, from row {gap} on. They get no line in the output.", stacklevel=3)


def _with_empty_texts(rows: Iterable[Row]) -> Iterator[Row]:
    """In a table of one column an empty line is an empty text, unless only empty lines follow it."""
    waiting: list[Row] = []
    for row in rows:
        waiting.append(row)
        if row[1]:
            yield from waiting
            waiting.clear()


def _header_place(path: Path, head: list[Row], expected: Sequence[str]) -> int:
    """Titles and notes above the header are narrower than the table, or lack the columns that are looked for."""
    places = [index for index, (_, cells) in enumerate(head) if _filled(cells)][:100]
    if len(places) < 2:
        raise InputError(f"{path} has no rows of data. It needs a header and a row for each example.")
    wanted, filled = (
        set(map(key_of, expected)),
        {index: sum(map(bool, map(text_of, head[index][1]))) for index in places},
    )
    typical = Counter(reversed(filled.values())).most_common(1)[0][0]
    return max(
        places[:-1],
        key=lambda i: (
            len(wanted & set(map(key_of, head[i][1]))) if filled[i] >= min(2, typical) else 0,
            filled[i] >= typical - 1 and filled[i] > typical / 2,
        ),
    )


def _from_parquet(path: Path) -> Iterator[Table]:
    from pyarrow import parquet

    done = 0
    try:
        with parquet.ParquetFile(path) as file:
            names, index = file.schema_arrow.names, (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            # pandas stores an evenly spaced index as its ends alone.
            ranges = [each for each in index if isinstance(each, dict) and each["name"] not in (None, *names)]
            wanted = [name for name in names if not name.startswith("__index_level_")]
            for batch in file.iter_batches(max(100, _PART_CELLS // len(names)), columns=wanted):
                frame = batch.to_pandas(ignore_metadata=True)
                for each in ranges:
                    frame.insert(0, each["name"], each["start"] + each["step"] * (done + np.arange(len(frame))))
                yield Table.of(frame, str(path), done + 1)
                done += len(frame)
    except Exception:  # pyarrow has many error types
        raise InputError(f"{path} is truncated, damaged or not a Parquet file. Copy or create it again.") from None
    if not done:
        raise InputError(f"{path} has no rows of data.")


def _from_arrays(path: Path, label: str | None) -> Table:
    """One matrix of features, whose columns are named x0, x1, ..., or else one array for each column."""
    arrays = read_arrays(path)
    matrices = [name for name, array in arrays.items() if array.ndim > 1 and name != label]
    key = next(
        (name for name in ("X", "X_train" if label else "X_test") if name in matrices),
        matrices[0] if len(matrices) == 1 else None,
    )
    if key is not None:
        X = feature_matrix(arrays[key], f"{key} in {path}", gaps=True)
        columns: dict[str, Array] = {f"x{index}": column for index, column in enumerate(X.T)}
        if label is not None:
            name = next((name for name in (label, f"{label}_train") if name in arrays), None)
            if name is None:
                raise InputError(f"{path} has no array {label!r}. Give --label one of {', '.join(arrays)}.")
            y = label_vector(arrays[name], len(X), f"{name} in {path}")
            names = arrays.get("class_names", np.empty(0))
            columns[label] = names.ravel()[y] if y.dtype.kind == "i" and 0 <= y.min() <= y.max() < names.size else y
    elif not matrices and len({array.shape for array in arrays.values()}) == 1 and next(iter(arrays.values())).size > 1:
        columns = arrays
    else:
        raise InputError(
            f"{path} must hold a matrix named X, or one array of equal length for each column; "
            f"it has {', '.join(arrays)}."
        )
    rows = np.arange(len(next(iter(columns.values())))) + 1
    return Table(str(path), list(columns), list(columns.values()), rows, None if key is None else X)
