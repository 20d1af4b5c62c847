"""Work that consecutive jobs in one process share: data, features, kernels and trained models."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

from tailmargin.experiment.config import LAUNCH_VARIABLE

T = TypeVar("T")
_STAGES = ("source", "data", "size", "encoder", "features", "problem", "model")
_held: dict[str, tuple[str, Any]] = {}


def _text(key: Any) -> str:
    return json.dumps([key, os.environ.get("TAILMARGIN_DATA"), os.environ.get(LAUNCH_VARIABLE)], sort_keys=True)


def is_held(stage: str, key: Any) -> bool:
    return stage in _held and _held[stage][0] == _text(key)


def shared(stage: str, key: Any, build: Callable[[], T]) -> T:
    """The last result of this stage if its key is unchanged. One is kept a stage, so memory stays bounded."""
    if not is_held(stage, key):
        for later in _STAGES[_STAGES.index(stage) :]:
            if later != "encoder" or stage == "encoder":
                _held.pop(later, None)
        _held[stage] = _text(key), build()
    return _held[stage][1]


def forget() -> None:
    _held.clear()
