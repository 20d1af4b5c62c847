"""Tables in Arrow's formats: Parquet, a folder of its parts, and Feather."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from tailmargin.exceptions import InputError
from tailmargin.limits import check_columns, check_rows, check_table_memory
from tailmargin.tables.dialect import RULES, Dialect
from tailmargin.tables.files.rows import part_rows
from tailmargin.tables.files.unpacking import File
from tailmargin.tables.frames import frame_of_arrow
from tailmargin.tables.table import Table

PARQUET = "application/vnd.apache.parquet"
FEATHER = "application/vnd.apache.arrow.file"


def is_parquet_folder(path: Path) -> bool:
    """Return whether a folder holds only Parquet files, or partitions of them such as `year=2024`."""
    entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))]
    return bool(entries) and all(
        "=" in entry.name and is_parquet_folder(entry) if entry.is_dir() else entry.suffix.lower() == ".parquet"
        for entry in entries
    )


def arrow_tables(file: File, dialect: Dialect, whole: bool) -> Iterator[Table]:
    """Yield the rows of a Parquet or a Feather file in parts."""
    from pyarrow import parquet

    with _naming_damage(file.path), file.open() as stream:
        if file.media_type == PARQUET:
            reader = parquet.ParquetFile(stream)
            schema = reader.schema_arrow
            rows = reader.metadata.num_rows
            batches = reader.iter_batches(part_rows(max(1, len(schema))))
        else:
            reader = pyarrow.ipc.open_file(stream)
            schema = reader.schema
            rows = sum(reader.get_batch(index).num_rows for index in range(reader.num_record_batches))
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from _tables(file.path, schema, rows, batches, dialect, whole)


def tables_of_folder(path: Path, dialect: Dialect, whole: bool) -> Iterator[Table]:
    """Yield the rows of a folder's Parquet files in parts, with a column of text for each level of partitions."""
    from pyarrow import dataset, parquet

    if not is_parquet_folder(path):
        raise InputError(f"{path} is a folder, and not one of Parquet files. Give a table.")
    with _naming_damage(path):
        files = sorted(dataset.dataset(path, format="parquet").files, key=_numbers_by_value)
        schema = pyarrow.unify_schemas(list(map(parquet.read_schema, files)), promote_options="permissive")
        levels = [level.partition("=")[0] for level in Path(files[0]).relative_to(path).parent.parts]
        partitions = pyarrow.schema([(name, pyarrow.string()) for name in levels if name not in schema.names])
        parts = dataset.dataset(
            files,
            schema=pyarrow.unify_schemas([schema, partitions]),
            format="parquet",
            partitioning=dataset.partitioning(partitions, flavor="hive"),
            partition_base_dir=path.as_posix(),
        )
        batches = parts.to_batches(batch_size=part_rows(max(1, len(parts.schema))), use_threads=False)
        yield from _tables(path, parts.schema, parts.count_rows(), batches, dialect, whole)


def _numbers_by_value(name: str) -> str:
    """Return a key by which part 2 comes before part 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _tables(
    path: Path, schema: Any, rows: int, batches: Iterable[Any], dialect: Dialect, whole: bool
) -> Iterator[Table]:
    """Yield the `batches` of a table with so many `rows`. What pandas stored beside them is restored."""
    check_columns(str(path), len(schema))
    if whole:
        check_rows(str(path), rows)
        check_table_memory(str(path), 8 * rows * len(schema))
    stored = schema.pandas_metadata or {}
    # pandas stores an evenly spaced index as its ends alone, and categories of numbers as plain numbers.
    ranges = [each for each in stored.get("index_columns", []) if isinstance(each, dict)]
    ranges = [each for each in ranges if each["name"] not in (None, *schema.names) and not path.is_dir()]
    categories = [each["field_name"] for each in stored.get("columns", []) if each["pandas_type"] == "categorical"]
    done = 0
    for batch in filter(len, batches):
        frame = frame_of_arrow(batch)
        if dialect.rules == RULES:
            frame = frame.astype({name: "category" for name in categories if name in frame})
        for index in ranges:
            frame.insert(0, index["name"], index["start"] + index["step"] * (done + np.arange(len(frame))))
        yield Table.of(frame, str(path), first_row=done + 1)
        done += len(frame)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError, pyarrow.ArrowTypeError, OSError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"Cannot read {path} ({cause}). If it is truncated or damaged, create it again.") from None
