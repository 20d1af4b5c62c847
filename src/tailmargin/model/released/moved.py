"""The modules that released pickles name and that no longer exist, with where their contents are now.

A pickle imports each of its classes by module and name. `install` makes those imports work, and loads nothing itself.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED: dict[str, dict[str, str]] = {
    "tailmargin.estimator": {
        "TailMarginClassifier": "estimators.classifier:TailMarginClassifier",
        "worst_class_error": "estimators.scoring:worst_class_error",
        "_worst_class_error": "estimators.scoring:worst_class_error_of",
    },
    "tailmargin.tuned_offsets": {"TunedOffsetClassifier": "estimators.tuned_offsets:TunedOffsetClassifier"},
    "tailmargin.data": {},
    "tailmargin.data.columns": {"Column": "tables.column:Column", "Columns": "tables.columns:Columns"},
    "tailmargin.auto.estimate": {"EstimatedErrors": "model.released.pickles:ErrorsWithInterval"},
    "tailmargin.auto.forest": {"Forest": "model.forest:Forest"},
    "tailmargin.auto.scorer": {"Scorer": "model.released.pickles:PickledScorer"},
    "tailmargin.theory.estimate": {"EstimatedErrors": "held_out.errors:EstimatedErrors"},
}


class _MovedModules:
    """Python's finder and loader for the modules in `_MOVED`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=not _MOVED[name]) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for name, place in _MOVED[module.__name__].items():
            new_module, new_name = place.split(":")
            setattr(module, name, getattr(import_module(f"tailmargin.{new_module}"), new_name))


def install() -> None:
    sys.meta_path.append(_MovedModules())
