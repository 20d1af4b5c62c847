"""What a fit decided about a pool of unlabelled rows."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class PoolVerdict:
    """Whether the pool of so many `rows` was `used`, and the `reason` as a clause.

    `error_without` and `error_with` are the balanced errors that held-out scores gave, if it came to a comparison.
    """

    rows: int
    used: bool
    reason: str
    error_without: float | None = None
    error_with: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict as a model's settings hold it."""
        return asdict(self)

    def __str__(self) -> str:
        decision = "were used" if self.used else "were not used"
        sentence = f"The {self.rows:,} unlabelled rows {decision}, since {self.reason}."
        if self.error_with is None:
            return sentence
        errors = f"{self.error_without:.3f} without them and {self.error_with:.3f} with them"
        return f"{sentence} The estimated balanced error is {errors}."
