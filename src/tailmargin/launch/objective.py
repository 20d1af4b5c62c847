"""The number that a job returns to a sweeper."""

from dataclasses import dataclass
from typing import Any

from tailmargin.checks import choice
from tailmargin.errors import OBJECTIVES
from tailmargin.runs.results import INITIAL_FEATURES, Results

_NAMES = ("auto", *(f"{part}/{metric}" for part in ("theory", "paper", "estimate", "test") for metric in OBJECTIVES))


@dataclass(frozen=True)
class Objective:
    """The metric that the config key `objective` names.

    `auto` is the worst-class error of the held-out estimate, or else of the prediction. Test data is used only if it
    is named.
    """

    name: str

    def __post_init__(self) -> None:
        choice("objective", self.name, _NAMES)

    @property
    def oracle(self) -> bool:
        """Whether this objective chooses on test data."""
        return self.name.startswith("test/")

    def of(self, results: Results) -> dict[str, Any] | None:
        """Return the objective's name, its value and whether it is an oracle, or None if `results` lack the metric."""
        name = self.name
        if name == "auto":
            # A prediction from the initial features is blind to every setting of the fine-tuning.
            if not results.estimate and results.theory and results.theory.source == INITIAL_FEATURES:
                return None
            section = "estimate" if results.estimate else "theory"
            name = f"{section}/worst_class_error"
        value = results.metrics().get(name)
        return None if value is None else {"name": name, "value": value, "oracle": self.oracle}

    def missing(self) -> str:
        """Return the message for a run that lacks this objective."""
        wanted = "prediction or estimate of the trained model" if self.name == "auto" else self.name
        return (
            f"This run has no {wanted}, so it has no objective to return. "
            "objective=test/worst_class_error chooses on test data, and is labelled oracle."
        )
