"""The code that a stored run or model names, none of which is imported until the user allows it.

Users allow their own code by starting the run, which leaves a receipt for that folder. Any other takes `--trust`.
"""

import json
import os
import re
from collections.abc import Iterator
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.option import import_from
from tailmargin.receipts import has_receipt, keep_receipt
from tailmargin.runs.folder import RECORD, RunFolder
from tailmargin.spelling import listed

_CODE_KEYS = ("_target_", "loader", "rule")
_OUR_LOSS = re.compile(r"tailmargin\.training\.losses\.[A-Za-z]+Loss")
_INTERPOLATION = "${"  # whose resolver can read the environment, or make a `_target_` of a text


def code_in(node: Any, is_built: bool = False) -> Iterator[str]:
    """Yield the names of code in a part of a config. Below a `_target_` it `is_built` by Hydra, which interpolates."""
    if isinstance(node, dict):
        for key, value in node.items():
            if key in _CODE_KEYS and isinstance(value, str) and not _OUR_LOSS.fullmatch(value):
                yield value
            elif key != "kinds" or is_built or "_target_" in node:  # the keys of `dataset.kinds` are columns
                yield from code_in(value, is_built or "_target_" in node)
    elif isinstance(node, list):
        for value in node:
            yield from code_in(value, is_built)
    elif is_built and _INTERPOLATION in str(node):
        yield str(node)


def may_name_code(override: str) -> bool:
    """Return whether an override could bring in code: by its name, by an interpolation, or in a file of config."""
    key, _, value = override.lstrip("+~").partition("=")
    is_plain_key = re.fullmatch(r"[\w.]+", key) and not set(key.split(".")) & set(_CODE_KEYS)
    is_plain_choice = "." in key or re.fullmatch(r"[\w-]*|['\"]?\w+/\w+['\"]?|[\d.]+", value)
    hides_code = any(mark in value.replace("\\", "") for mark in ("_target_", _INTERPOLATION))
    return not _OUR_LOSS.fullmatch(value) and not (is_plain_key and is_plain_choice and not hides_code)


def mark_as_own(folder: RunFolder) -> None:
    """Note that this user has started or allowed the run that the folder's record describes."""
    record = folder.record()
    if record.get("config_dir") or any(code_in(record["config"])) or any(map(may_name_code, record["overrides"])):
        keep_receipt(*_facts(folder, record))


def is_own(folder: RunFolder) -> bool:
    return has_receipt(*_facts(folder, folder.readable(RECORD)))


def allow_code(folder: RunFolder, node: Any, trusted: bool) -> None:
    """Let the code that `node` names be found where the run was started. Raise unless it is the user's or `trusted`."""
    names = set(code_in(node))
    if not names:
        return
    record = folder.record()
    if not trusted and not (is_own(folder) and names <= set(code_in(record["config"]))):
        raise untrusted(folder.path, sorted(names))
    import_from(record.get("started_in"))


def untrusted(source: object, names: list[str]) -> InputError:
    return InputError(
        f"{source} would run code of its own choosing: {listed(names)}. "
        "If you trust it, add --trust, or trust=True in tm.load."
    )


def _facts(folder: RunFolder, record: dict[str, Any]) -> tuple[str, ...]:
    stored = [record.get(key) for key in ("config", "overrides", "config_dir", "started_in")]
    return "run", os.path.realpath(folder.path), json.dumps(stored, sort_keys=True)
