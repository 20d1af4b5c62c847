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
SECTIONS = ("train", "test", "theory", "paper", "estimate", "limit")
# These two sources of a prediction need a caveat.
INITIAL_FEATURES = "initial features"
CLASS_MEANS = "measured kernel"
Curves = dict[str, list[dict[str, Any]]]  # for each rule, a `tau` and a section at each point


class SolverReport(TypedDict, total=False):
    """What a solver says of its work. Each solver fills in the keys that apply to it."""

    name: str
    seconds: float
    objective: float
    gap: float | None
    converged: bool | None
    iterations: int
    steps: int
    examples_a_second: float
    precision: str
    kept_step: int
    kept_by: str
    curve_source: str
    loss: float
    distance_from_limit: float
    class_error_from_limit: float


def stored_point(errors: Errors) -> dict[str, Any]:
    """Return `errors` as one point of a curve holds them. With many classes, that is their summaries alone."""
    left_out = ("class_error", "interval") if len(errors.counts) > MANY_CLASSES else ()
    return {key: value for key, value in errors.to_dict().items() if key not in left_out}


def _finite_metrics(prefix: str, values: Mapping[str, Any]) -> dict[str, float]:
    """Return the finite numbers among `values`, each under the key `prefix/name`."""
    numbers = {name: value for name, value in values.items() if isinstance(value, int | float)}
    return {f"{prefix}/{name}": float(value) for name, value in numbers.items() if math.isfinite(value)}


@dataclass(frozen=True, eq=False)
class Section:
    """One part of a run's results: errors that were measured, predicted or estimated.

    Attributes
    ----------
    class_error : array of shape (c,)
        Each class's error.
    worst_class_error, balanced_error, macro_f1 : float
        The summaries, as in `Errors`.
    interval : array of shape (c, 2), or None
        The ends of a 90% interval for each class's error, for a prediction on real data.
    source : str or None
        What a prediction was made from.
    details : dict
        The other keys that results.json holds for this part.
    """

    class_error: Array
    worst_class_error: float
    balanced_error: float
    macro_f1: float
    interval: Array | None = None
    source: str | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, errors: Errors, **details: Any) -> "Section":
        """Return the section of `errors`, with `details` as further stored keys."""
        return cls.from_dict({**errors.to_dict(), **details})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Section":
        details = dict(stored)
        worst, balanced, f1 = (float(details.pop(name)) for name in OBJECTIVES)
        interval = np.array(details.pop("interval"), dtype=float) if "interval" in details else None
        class_error = np.array(details.pop("class_error"), dtype=float)
        source = details.pop("source", None)
        return cls(class_error, worst, balanced, f1, interval, source, details)

    def to_dict(self) -> dict[str, Any]:
        stored = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "details"}
        return {name: value for name, value in stored.items() if value is not None} | self.details

    def band(self, metric: str) -> list[float] | None:
        """Return the two ends of the 90% interval of a summary such as `balanced_error`, or None if it has none."""
        return self.details.get(f"{metric}_interval")

    def metrics(self, prefix: str, class_names: list[str]) -> dict[str, float]:
        """Return the finite numbers under flat names, such as `test/worst_class_error` and `test/class_error/cat`."""
        if len(class_names) > MANY_CLASSES:
            class_names = []
        values = self.to_dict()
        for name, error in zip(class_names, self.class_error):
            values[f"class_error/{name}"] = error
        if self.interval is not None:
            for index, side in enumerate(("low", "high")):
                for name, ends in zip(class_names, self.interval):
                    values[f"class_error_{side}/{name}"] = ends[index]
                for metric in OBJECTIVES:
                    if band := self.band(metric):
                        values[f"{metric}_{side}"] = band[index]
        return _finite_metrics(prefix, values)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Mapping[str, Any]):
    """A run's results, whose attributes are the keys of results.json.

    As a mapping, it gives each key's content as that file holds it, as in `results["test"]`. The manual's page on files
    lists every key, and these are the main ones.

    Attributes
    ----------
    class_names : list of str
        The classes, in the order of every per-class array.
    counts : array of shape (c,)
        Their training sizes.
    train, test : Section
        The measured errors.
    theory : Section or None
        The predicted test errors.
    paper : Section or None
        On the mixture, the paper's prediction beside that.
    adjustment : Adjustment
        The margins, temperatures and offsets that were used.
    curve : list of dict, or None
        Under `solver=gd`, each logged `step` with its measured and predicted errors.
    """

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
    paper: Section | None = None
    limit: Section | None = None
    curve: list[dict[str, Any]] | None = None
    kernel: dict[str, Any] | None = None
    auto: dict[str, Any] | None = None
    unlabelled: dict[str, Any] | None = None
    tau_curve: Curves | None = None
    objective: dict[str, Any] | None = None

    @classmethod
    def read(cls, path: Path) -> "Results":
        """Return the results in the file at `path`, or raise an `InputError` if it is damaged."""
        stored = read_json(path, FORMAT)
        try:
            values: dict[str, Any] = {each.name: stored.get(each.name) for each in fields(cls)}
            for name in SECTIONS:
                if values[name] is not None:
                    values[name] = Section.from_dict(stored[name])
            confusion = stored["confusion"]
            if confusion == _CONFUSION:
                confusion = read_arrays(path.with_name(_CONFUSION), ("shares",), FORMAT)["shares"]
            values["counts"] = np.array(stored["counts"])
            values["confusion"] = np.array(confusion, dtype=float)
            values["config"] = dict(stored["config"])
            values["solver"] = dict(stored["solver"])
            values["adjustment"] = Adjustment(**stored["adjustment"])
            results = cls(**values)
            per_class = [results.counts, results.train.class_error, results.test.class_error]
            per_class += [section.class_error for section in results.sections().values()]
            if any(len(array) != len(results.class_names) for array in per_class):
                raise ValueError
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged: some results are missing.") from None
        return results

    def write(self, path: Path) -> None:
        """Write the results to `path`. With many classes, the confusion matrix goes to a file beside it."""
        separate_confusion = len(self.counts) > MANY_CLASSES
        if separate_confusion:
            write_arrays(path.with_name(_CONFUSION), {"shares": self.confusion}, FORMAT, compressed=True)
        content = {name: _CONFUSION if separate_confusion and name == "confusion" else self[name] for name in self}
        write_json(path, content, FORMAT)

    def sections(self) -> dict[str, Section]:
        """Return the sections that this run has, by name."""
        return {name: section for name in SECTIONS if (section := getattr(self, name)) is not None}

    @property
    def kept_step(self) -> int:
        """The step whose model the results describe. It is 0 for a solver that takes no steps."""
        return self.solver.get("kept_step", self.solver.get("steps", 0))

    @property
    def kept_last(self) -> bool:
        return self.kept_step == self.solver.get("steps", 0)

    @property
    def stopped_short(self) -> bool:
        """Whether the model was meant to be the margin solution, and the solver did not reach it."""
        return self.solver.get("converged") is False and self.kept_last

    def along_curve(self, section: str, key: str) -> tuple[list[int], list[Any]]:
        """Return the steps at which a `section` of the training curve has this `key`, and its value at each."""
        points = [point for point in self.curve or [] if key in point.get(section, {})]
        return [point["step"] for point in points], [point[section][key] for point in points]

    @property
    def curve_prediction(self) -> str:
        """The name of the training curve's predictions: `estimate` if they are from spared examples, or `theory`."""
        return "estimate" if any("estimate" in point for point in self.curve or []) else "theory"

    def metrics(self) -> dict[str, float]:
        """Return the finite numbers of every section and of the solver, under names such as `test/macro_f1`."""
        metrics: dict[str, float] = {}
        for name, section in self.sections().items():
            metrics |= section.metrics(name, self.class_names)
        return metrics | _finite_metrics("solver", self.solver) | _finite_metrics("unlabelled", self.unlabelled or {})

    def __iter__(self) -> Iterator[str]:
        yield "format_version"
        for each in fields(self):
            is_optional = each.default is None
            if not is_optional or getattr(self, each.name):
                yield each.name

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in set(iter(self)):
            raise KeyError(name)
        value = FORMAT if name == "format_version" else getattr(self, name)
        return strict(value.to_dict() if isinstance(value, Section | Adjustment) else value)

    def __repr__(self) -> str:
        sections = {name: section for name, section in self.sections().items() if name != "limit"}
        worst = ", ".join(f"{name} {section.worst_class_error:.3f}" for name, section in sections.items())
        return f"<Results for {len(self.counts)} classes; worst-class error: {worst}>"
