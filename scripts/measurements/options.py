"""What can be asked of a measurement, and what a measurement tells the driver."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

STORE_OPTIONS = ("folder", "seeds", "out", "jobs")  # those of every measurement that keeps its results


@dataclass(frozen=True)
class Options:
    """The options of all measurements. `main.py` says what each means."""

    only: tuple[str, ...] = ()
    data: tuple[str, ...] = ("reporting",)
    folder: Path = Path()
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)
    out: Path = Path("outputs")
    jobs: int = -1
    conditions: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    epochs: int = 10
    embeddings: Path | None = None
    slow: str = "headline"
    backends: tuple[str, ...] = ("CLARABEL", "SCS")
    timeout: float = 600


@dataclass(frozen=True)
class Measurement:
    """`run` measures and prints.

    It reads the options in `choices`, which take only the values given there, and those in `reads`, which take any.
    """

    run: Callable[[Options], None]
    reads: tuple[str, ...]
    choices: Mapping[str, Collection[str]]
    defaults: Options = field(default_factory=Options)
