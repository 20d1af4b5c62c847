"""The kinds of column, and the user's word on them."""

from collections.abc import Mapping
from typing import Any

from tailmargin.exceptions import InputError

# The kinds that give features.
NUMBER = "number"
BOOLEAN = "boolean"
CATEGORY = "category"
DATE = "date"
DURATION = "duration"
EMBEDDING = "embedding"
USED_KINDS = (NUMBER, BOOLEAN, CATEGORY, DATE, DURATION, EMBEDDING)
# The kinds that are left out.
IDENTIFIER = "identifier"
FREE_TEXT = "free text"
IMAGE_PATHS = "image paths"
EMPTY = "empty"
RARE_CELLS = "rare cells"
RECODES_LABEL = "recodes the label"
IGNORED = "ignore"
LEFT_OUT_KINDS = (IDENTIFIER, FREE_TEXT, IMAGE_PATHS, EMPTY, RARE_CELLS, RECODES_LABEL, IGNORED)

SETTABLE_KINDS = (*USED_KINDS, IGNORED)


def checked_kinds(option: str, value: Any) -> dict[str, str]:
    """Return the kinds that a user gave by the columns' names, as the value of this `option`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{option} must map columns to kinds, such as {{'zip': 'category'}}; got {value!r}.")
    for column, kind in value.items():
        if kind not in SETTABLE_KINDS:
            raise InputError(
                f"{option} gives column {column!r} the kind {kind!r}. Use one of {', '.join(SETTABLE_KINDS)}; "
                "texts and images have options of their own."
            )
    return {str(column): kind for column, kind in value.items()}


def matrix_columns(count: int) -> list[str]:
    """Return the names that the columns of a matrix go by."""
    return [f"x{index}" for index in range(count)]
