"""Tables in JSON Lines and in JSON. A nested object gives columns such as `customer.tier`, and a missing key a gap."""

import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.limits import MOST_JSON_DEPTH, MOST_LINE_CHARACTERS, check_columns, check_table_memory
from tailmargin.tables.files.rows import part_rows
from tailmargin.tables.files.text import TextFile
from tailmargin.tables.table import Table, key_of, text_of

_NAME = re.compile(r"(?i)\.(json|jsonl|ndjson)(\.\w+)?$")
_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_OBJECT_ON_EACH_LINE = re.compile(r"\s*\{[^\r\n]*\}[ \t]*[\r\n]\s*[^\s,\]}]")
# Its group is half of an emoji, as is left where a text was cut short. A backslash and a whole emoji are passed over.
_HALF_EMOJI = re.compile(r"(?i)\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w|(\\ud[89a-f]\w\w)")
_DOCUMENT_BYTES = 8  # for each character, once it is parsed
_DECODER = json.JSONDecoder(strict=False)

_Record = tuple[int, dict[str, Any]]  # its line in JSON Lines or else its place from 1, and its cells by column


def is_json(text: TextFile) -> bool:
    """Return whether a file is named as JSON, or starts as a JSON table does."""
    return bool(_NAME.search(text.path.name) or _START.match(text.start))


def json_tables(text: TextFile, expected: Sequence[str], whole: bool) -> Iterator[Table]:
    """Yield the table in parts. JSON Lines are read twice, since any line may bring a new column."""
    title = str(text.path)
    records = _record_source(text, expected, whole)
    is_filled: dict[str, bool] = {}
    rows = 0
    for _, record in records():
        rows += 1
        is_filled |= {key: value is not None for key, value in record.items() if not is_filled.get(key)}
        check_columns(title, len(is_filled))
    # A null in place of a nested object is a gap in each of that object's columns.
    parents = {key.rpartition(".")[0] for key in is_filled}
    keys = [key for key, filled in is_filled.items() if filled or key not in parents]
    if not keys:
        raise InputError(f"{title} has no rows of data. It needs an object for each example.")
    if whole:
        check_table_memory(title, 8 * rows * len(keys))
    remaining = records()
    while part := list(islice(remaining, part_rows(len(keys)))):
        cells = [_compact(np.fromiter((record.get(key) for _, record in part), object, len(part))) for key in keys]
        yield Table(title, list(map(text_of, keys)), cells, np.array([number for number, _ in part]))


def _compact(cells: Array) -> Any:
    """Return a column of only fractions or only texts as one block of memory. Whole numbers stay exact, as they are."""
    kind = pd.api.types.infer_dtype(cells)
    if kind == "floating":
        return cells.astype(float)
    return pd.array(cells, dtype="string[pyarrow]") if kind == "string" else cells


def _record_source(text: TextFile, expected: Sequence[str], whole: bool) -> Callable[[], Iterator[_Record]]:
    """Return a function that yields the file's records afresh on each call."""
    path = text.path
    if _has_an_object_on_each_line(text):
        text.check(whole)
        return lambda: _records_of_lines(text)
    size = 0
    for block in text.blocks():
        size += _DOCUMENT_BYTES * len(block)
        check_table_memory(str(path), size)
    objects = _objects_of_document(path, _parsed(path, "".join(text.lines()), 1), expected)
    records = [(number, _flattened(path, number, each)) for number, each in enumerate(objects, start=1)]
    return lambda: iter(records)


def _has_an_object_on_each_line(text: TextFile) -> bool:
    """Return whether the first line is an object, and another line follows."""
    head = ""
    for block in text.blocks():
        head = (head + block).lstrip("\ufeff \t\r\n")
        if (
            re.search(r"[\r\n]\s*\S", head[-len(block) - 100 :])
            or len(head) > MOST_LINE_CHARACTERS
            or head.startswith("[")
        ):
            break
    return bool(_OBJECT_ON_EACH_LINE.match(head))


def _records_of_lines(text: TextFile) -> Iterator[_Record]:
    for number, line in enumerate(text.lines(), start=1):
        if line.strip():
            yield number, _flattened(text.path, number, _parsed(text.path, line.rstrip(), number))


def _parsed(path: Path, text: str, first_line: int) -> Any:
    try:
        return _DECODER.decode(_HALF_EMOJI.sub(lambda found: "\ufffd" if found[1] else found[0], text))
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise InputError(f"{path}, line {line} is not valid JSON ({error.msg}). Correct or remove it.") from None
    except ValueError:
        raise InputError(
            f"{path} has a number of over {sys.get_int_max_str_digits():,} digits, from line {first_line} on. "
            "Put it in quotes, or remove it."
        ) from None
    except RecursionError:
        raise _too_deep(path, first_line) from None


def _too_deep(path: Path, number: int) -> InputError:
    return InputError(f"{path} is nested over {MOST_JSON_DEPTH} levels deep, from row {number} on. Flatten that.")


def _objects_of_document(path: Path, document: Any, expected: Sequence[str]) -> list[Any]:
    """Return the rows of a whole document: a list of objects, alone or under one key, or a layout of pandas."""
    if isinstance(document, list):
        return document
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a table. It needs a list of objects, or one object on each line.")
    values = list(document.values())
    if isinstance(document.get("columns"), list) and _is_list_of(document.get("data"), list):
        return [dict(zip(map(str, document["columns"]), row)) for row in document["data"]]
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


def _flattened(path: Path, number: int, record: Any, prefix: str = "", depth: int = 1) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise InputError(f'{path}, row {number} is not an object. Write each example as {{"column": value, ...}}.')
    if depth > MOST_JSON_DEPTH:
        raise _too_deep(path, number)
    if not prefix and dict not in map(type, record.values()):
        return record
    cells: dict[str, Any] = {}
    for key, value in record.items():
        name = f"{prefix}{key}"
        if isinstance(value, dict):
            cells |= _flattened(path, number, value, f"{name}.", depth + 1)
        else:
            cells[name] = value
    return cells
