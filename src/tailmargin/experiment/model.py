"""A trained model, whichever solver made it, and the names its metrics are logged under."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.checks import Array
from tailmargin.errors import OBJECTIVES, Errors


@dataclass(frozen=True, eq=False)
class Model:
    """`test_errors` takes the offsets, so one model serves every `tau`. `save` takes the run's folder."""

    train_scores: Array
    test_errors: Callable[[Array], Errors]
    solver: dict[str, Any]
    save: Callable[[Path], None]


def metrics(prefix: str, section: dict[str, Any] | None, class_names: list[str]) -> dict[str, float]:
    """A section of results.json as flat metrics, such as `test/worst_class_error` and `test/class_error/cat`."""
    values = dict(section or {})
    values.update({f"class_error/{name}": error for name, error in zip(class_names, values.get("class_error", []))})
    for end, side in enumerate(("low", "high")):
        pairs = zip(class_names, values.get("interval", []))
        values.update({f"class_error_{side}/{name}": ends[end] for name, ends in pairs})
        values.update(
            {f"{name}_{side}": values[f"{name}_interval"][end] for name in OBJECTIVES if f"{name}_interval" in values}
        )
    return {
        f"{prefix}/{name}": float(value)
        for name, value in values.items()
        if isinstance(value, int | float) and math.isfinite(value)
    }
