"""Versioned JSON and array files."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.atomic import atomic
from tailmargin.checks import Array, fits_in_memory
from tailmargin.exceptions import InputError, TooLargeError

LOCAL_MODEL = "local-dir:"  # what timm and open_clip put before a folder
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def strict(value: Any) -> Any:
    """Return `value` as strict JSON can hold it: infinity is the string "inf", and NaN is null."""
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(path: Path, content: Mapping[str, Any], version: int) -> None:
    text = json.dumps(strict({"format_version": version, **content}), indent=1, allow_nan=False, ensure_ascii=False)
    with atomic(path, "utf-8") as file:
        file.write(text + "\n")


def read_json(path: Path, version: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{path} is damaged: it is not valid JSON.") from None
    check_version(path, content.get("format_version") if isinstance(content, dict) else None, version)
    return content


def check_version(path: Path, found: Any, version: int) -> None:
    if not isinstance(found, int):
        raise InputError(f"{path} is damaged or was not written by tailmargin: it has no format_version.")
    if found > version:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {version}. Upgrade tailmargin."
        )


def write_arrays(path: Path, arrays: Mapping[str, Any], version: int, compressed: bool = False) -> None:
    with atomic(path) as file:
        (np.savez_compressed if compressed else np.savez)(file, format_version=version, **arrays)


def read_arrays(
    path: Path, required: tuple[str, ...] = (), version: int | None = None, if_table: str = ""
) -> dict[str, Array]:
    """Return every array of an `.npz` file, whose format is at most `version`. Pickles are never loaded.

    `if_table` is the advice to give if the file turns out to be a table.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            fits_in_memory(f"Reading {path}", size, "Save fewer examples, or use a machine with more.")
            arrays = {name: archive[name] for name in archive.files}
        arrays = {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}
        if not arrays:
            raise ValueError  # another kind of zip file, such as a workbook
    except TooLargeError:
        raise
    except Exception as error:  # zip, zlib and NumPy each have their own ways to report damage
        if "Object arrays" in str(error):
            raise InputError(
                f"{path} holds Python objects. Save text with array.astype(str), numbers with astype(float)."
            ) from None
        if if_table and path.suffix.lower() in _TABLE_SUFFIXES:
            raise InputError(f"{path} looks like a table. {if_table}") from None
        raise InputError(f"{path} is truncated, damaged or not an .npz file. Copy or create it again.") from None
    if version is not None:
        check_version(path, arrays["format_version"].tolist() if "format_version" in arrays else None, version)
    if missing := [name for name in required if name not in arrays]:
        raise InputError(f"{path} has no {', '.join(missing)}. It must hold the arrays {', '.join(required)}.")
    return arrays
