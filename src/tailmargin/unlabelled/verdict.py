"""What a fit decided about a pool of unlabelled rows."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class PoolVerdict:
    """Whether the pool of so many `rows` was `used`, and the `reason` as a clause."""

    rows: int
    used: bool
    reason: str

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict as a model's settings and a run's results hold it."""
        return asdict(self)

    def __str__(self) -> str:
        decision = "were used" if self.used else "were not used"
        return f"The {self.rows:,} unlabelled rows {decision}, since {self.reason}."
