"""What a user asks of the labels: bounds on some classes' errors, and what errors cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tailmargin.checks import Array, number, share
from tailmargin.exceptions import InputError
from tailmargin.new_data.priors import class_indices
from tailmargin.spelling import ARGUMENTS, Spelling, quoted

CONFIDENCE = 0.9


@dataclass(frozen=True, eq=False)
class Requirement:
    """All `max_errors` (c,) are to hold together with this `confidence`. A class with no bound has 1.

    `costs` (c,) are those of an error on each class. Either array is None if it was not asked for.
    """

    max_errors: Array | None = None
    confidence: float = CONFIDENCE
    costs: Array | None = None

    @classmethod
    def of(
        cls, max_errors: Any, confidence: Any, costs: Any, classes: Array, spelling: Spelling = ARGUMENTS
    ) -> "Requirement":
        """Return the requirement that a user gave, in which both mappings go from some of the `classes`."""
        return cls(
            _for_each_class(max_errors, classes, spelling.name("max errors"), partial(share, example=0.1)),
            share(spelling.name("confidence"), confidence, example=CONFIDENCE),
            _for_each_class(costs, classes, spelling.name("costs"), partial(number, above=0)),
        )

    @property
    def is_empty(self) -> bool:
        return self.max_errors is None and self.costs is None

    @property
    def bounds(self) -> dict[int, float]:
        """The bounds, by their classes' indices."""
        return {} if self.max_errors is None else {k: float(b) for k, b in enumerate(self.max_errors) if b < 1}

    @property
    def risk(self) -> float:
        """The chance that each bound may have of failing."""
        return (1 - self.confidence) / max(len(self.bounds), 1)


def _for_each_class(given: Any, classes: Array, option: str, checked: Callable[[str, Any], float]) -> Array | None:
    """Return the `checked` values (c,) of a mapping from labels, with 1 for the other classes. None if it is empty."""
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{option} must be a dict from some of {quoted(classes)} to numbers; got {given!r:.60}.")
    pairs = [] if given is None else list(given.items())
    if not pairs:
        return None
    labels = [label for label, _ in pairs]
    indices = class_indices(labels, classes, option)
    if len(set(indices)) < len(indices):
        raise InputError(f"{option} names a class twice, in {quoted(labels)}. Name each once.")
    values = np.ones(len(classes))
    values[indices] = [checked(f"{option} for {label!r}", value) for label, value in pairs]
    return values
