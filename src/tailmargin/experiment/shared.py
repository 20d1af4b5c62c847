"""Work that consecutive jobs share: data, features, kernels and trained models."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_STAGES = ("source", "data", "features", "rank", "problem", "model")


class Shared:
    """Keeps the last result of each stage, so memory stays bounded. Each of `_STAGES` depends on those before."""

    def __init__(self) -> None:
        self._held: dict[str, tuple[object, Any]] = {}

    def holds(self, stage: str, key: object) -> bool:
        return stage in self._held and self._held[stage][0] == key

    def get(self, stage: str, key: object, build: Callable[[], T]) -> T:
        """Return the stage's result for `key`. If it must be built, its and the later stages' results are dropped."""
        if not self.holds(stage, key):
            for stale in _STAGES[_STAGES.index(stage) :] if stage in _STAGES else [stage]:
                self._held.pop(stale, None)
            self._held[stage] = key, build()
        return self._held[stage][1]
