"""Tables in JSON Lines and in JSON. A nested object gives columns such as `customer.tier`, and a missing key a gap."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.data.dialect import Dialect
from tailmargin.data.rows import PART_CELLS
from tailmargin.data.table import Table, key_of, text_of
from tailmargin.data.text_files import detect_encoding, first_characters, text_lines
from tailmargin.exceptions import InputError

_SUFFIXES = (".json", ".jsonl", ".ndjson")
_START = re.compile(r'\s*(\[\s*)?\{\s*"')

_Record = tuple[int, dict[str, Any]]  # its line in JSON Lines or else its place from 1, and its cells by column


def is_json(path: Path) -> bool:
    """Return whether a file is named as JSON or starts as a JSON table does, gzipped or not."""
    return path.name.lower().removesuffix(".gz").endswith(_SUFFIXES) or bool(_START.match(first_characters(path)))


def json_tables(path: Path, dialect: Dialect, expected: Sequence[str]) -> Iterator[Table]:
    """Yield the table in parts. JSON Lines are read twice, since any line may bring a new column."""
    records = _record_source(path, detect_encoding(path, dialect), expected)
    keys = list(dict.fromkeys(key for _, record in records() for key in record))
    if not keys:
        raise InputError(f"{path} has no rows of data. It needs an object for each example.")
    # A null in place of a nested object is a gap in each of that object's columns.
    parents = {key.rpartition(".")[0] for key in keys}.intersection(keys)
    if parents:
        parents -= {key for _, record in records() for key in parents if record.get(key) is not None}
    keys = [key for key in keys if key not in parents]
    remaining = records()
    while part := list(islice(remaining, -(-PART_CELLS // len(keys)))):
        cells = [np.fromiter((record.get(key) for _, record in part), object, len(part)) for key in keys]
        yield Table(str(path), list(map(text_of, keys)), cells, np.array([number for number, _ in part]))


def _record_source(path: Path, encoding: str, expected: Sequence[str]) -> Callable[[], Iterator[_Record]]:
    """Return a function that yields the file's records afresh on each call."""
    first_lines = list(islice(filter(str.strip, text_lines(path, encoding)), 2))
    if len(first_lines) == 2 and _is_whole_object(first_lines[0]):
        return lambda: _records_of_lines(path, encoding)
    objects = _objects_of_document(path, _parsed(path, "".join(text_lines(path, encoding)), 1), expected)
    records = [(number, _flattened(path, number, each)) for number, each in enumerate(objects, start=1)]
    return lambda: iter(records)


def _is_whole_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line, strict=False), dict)
    except ValueError:
        return False


def _records_of_lines(path: Path, encoding: str) -> Iterator[_Record]:
    for number, line in enumerate(text_lines(path, encoding), start=1):
        if line.strip():
            yield number, _flattened(path, number, _parsed(path, line.rstrip(), number))


def _parsed(path: Path, text: str, first_line: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise InputError(f"{path}, line {line} is not valid JSON ({error.msg}). Correct or remove it.") from None


def _objects_of_document(path: Path, document: Any, expected: Sequence[str]) -> list[Any]:
    """Return the rows of a whole document: a list of objects, alone or under one key, or a layout of pandas."""
    if isinstance(document, list):
        return document
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a table. It needs a list of objects, or one object on each line.")
    values = list(document.values())
    if isinstance(document.get("columns"), list) and _is_list_of(document.get("data"), list):
        return [dict(zip(document["columns"], row)) for row in document["data"]]
    has_expected_keys = bool(set(map(key_of, expected)) & set(map(key_of, document)))
    lists_of_objects = [value for value in values if _is_list_of(value, dict)]
    if len(lists_of_objects) == 1 and not has_expected_keys:
        return lists_of_objects[0]
    if _is_list_of(values, list) and len(set(map(len, values))) == 1:
        return [dict(zip(document, row)) for row in zip(*values)]
    if not _is_list_of(values, dict):
        return [document]
    if not has_expected_keys:
        return values
    rows = dict.fromkeys(row for column in values for row in column)
    return [{name: column.get(row) for name, column in document.items()} for row in rows]


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)


def _flattened(path: Path, number: int, record: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(record, dict):
        raise InputError(f'{path}, row {number} is not an object. Write each example as {{"column": value, ...}}.')
    cells: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flattened(path, number, value, f"{prefix}{key}.")
        else:
            cells[f"{prefix}{key}"] = value
    return cells
