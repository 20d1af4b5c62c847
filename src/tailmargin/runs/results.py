"""A run's results, with the one reader and writer of results.json."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.errors import OBJECTIVES, Errors
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays, read_json, strict, write_arrays, write_json
from tailmargin.runs.config import Config

FORMAT = 1
MANY_CLASSES = 200  # above this, what grows with the classes is kept out of logs and out of results.json
_CONFUSION = "confusion.npz"
SECTIONS = ("train", "test", "theory", "estimate")
INITIAL_FEATURES, CLASS_MEANS = "initial features", "measured kernel"  # sources of a prediction that need a caveat
Curves = dict[str, list[dict[str, Any]]]  # for each rule, a `tau` and a section at each point


class SolverReport(TypedDict, total=False):
    name: str
    seconds: float
    objective: float
    gap: float | None
    converged: bool | None
    iterations: int
    steps: int
    loss: float
    distance_from_limit: float
    class_error_from_limit: float


def _finite(prefix: str, values: Mapping[str, Any]) -> dict[str, float]:
    numbers = {name: value for name, value in values.items() if isinstance(value, int | float)}
    return {f"{prefix}/{name}": float(value) for name, value in numbers.items() if math.isfinite(value)}


@dataclass(frozen=True, eq=False)
class Section:
    """Errors that were measured, predicted or estimated. `details` are the stored keys that have no field."""

    class_error: Array
    worst_class_error: float
    balanced_error: float
    macro_f1: float
    interval: Array | None = None
    source: str | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, errors: Errors, **details: Any) -> "Section":
        return cls.from_dict({**errors.to_dict(), **details})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Section":
        rest = dict(stored)
        worst, balanced, f1 = (float(rest.pop(name)) for name in OBJECTIVES)
        interval = np.array(rest.pop("interval"), dtype=float) if "interval" in rest else None
        return cls(
            np.array(rest.pop("class_error"), dtype=float),
            worst,
            balanced,
            f1,
            interval,
            rest.pop("source", None),
            rest,
        )

    def to_dict(self) -> dict[str, Any]:
        stored = {each.name: getattr(self, each.name) for each in fields(self)[:-1]}
        return {name: value for name, value in stored.items() if value is not None} | self.details

    def band(self, metric: str) -> list[float] | None:
        """The 90% interval of a summary, if it has one."""
        return self.details.get(f"{metric}_interval")

    def metrics(self, prefix: str, class_names: list[str]) -> dict[str, float]:
        """Flat, such as `test/worst_class_error` and `test/class_error/cat`."""
        class_names = class_names if len(class_names) <= MANY_CLASSES else []
        values = self.to_dict() | {f"class_error/{name}": error for name, error in zip(class_names, self.class_error)}
        for end, side in enumerate(("low", "high") if self.interval is not None else ()):
            values |= {f"class_error_{side}/{name}": ends[end] for name, ends in zip(class_names, values["interval"])}
            values |= {f"{name}_{side}": ends[end] for name in OBJECTIVES if (ends := self.band(name))}
        return _finite(prefix, values)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Mapping[str, Any]):
    """The fields are the keys of results.json. `results["test"]` is a key's content as that file holds it."""

    config: Config = field(default_factory=dict)
    class_names: list[str]
    counts: Array
    adjustment: Adjustment
    train: Section
    test: Section
    confusion: Array
    theory: Section | None
    solver: SolverReport
    estimate: Section | None
    kernel: dict[str, Any] | None = None
    auto: dict[str, Any] | None = None
    tau_curve: Curves | None = None
    objective: dict[str, Any] | None = None

    @classmethod
    def read(cls, path: Path) -> "Results":
        stored = read_json(path, FORMAT)
        try:
            values: dict[str, Any] = {each.name: stored.get(each.name) for each in fields(cls)}
            values |= {name: Section.from_dict(stored[name]) for name in SECTIONS if stored[name] is not None}
            apart = (
                read_arrays(path.with_name(_CONFUSION), ("shares",), FORMAT)
                if stored["confusion"] == _CONFUSION
                else {}
            )
            values |= {
                "counts": np.array(stored["counts"]),
                "confusion": np.array(apart.get("shares", stored["confusion"]), dtype=float),
            }
            values |= {"config": dict(stored["config"]), "solver": dict(stored["solver"])}
            values["adjustment"] = Adjustment(**stored["adjustment"])
            results = cls(**values)
            lists = (
                results.counts,
                results.test.class_error,
                *(each.class_error for each in results.sections().values()),
            )
            if {len(each) for each in lists} != {len(results.class_names)}:
                raise ValueError
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged: some results are missing.") from None
        return results

    def write(self, path: Path) -> None:
        apart = len(self.counts) > MANY_CLASSES
        if apart:
            write_arrays(path.with_name(_CONFUSION), {"shares": self.confusion}, FORMAT, compressed=True)
        write_json(path, {name: _CONFUSION if apart and name == "confusion" else self[name] for name in self}, FORMAT)

    def sections(self) -> dict[str, Section]:
        return {name: section for name in SECTIONS if (section := getattr(self, name)) is not None}

    def metrics(self) -> dict[str, float]:
        flat = [section.metrics(name, self.class_names) for name, section in self.sections().items()]
        return {name: value for each in (*flat, _finite("solver", self.solver)) for name, value in each.items()}

    def __iter__(self) -> Iterator[str]:
        yield "format_version"
        yield from (each.name for each in fields(self) if each.default is not None or getattr(self, each.name))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in set(iter(self)):
            raise KeyError(name)
        value = FORMAT if name == "format_version" else getattr(self, name)
        return strict(value.to_dict() if isinstance(value, Section | Adjustment) else value)

    def __repr__(self) -> str:
        worst = ", ".join(f"{name} {section.worst_class_error:.3f}" for name, section in self.sections().items())
        return f"<Results for {len(self.counts)} classes; worst-class error: {worst}>"
