"""What the steps of a run hand to each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Tuning
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.experiment.data import Data
from tailmargin.experiment.prediction import Prediction
from tailmargin.runs.results import Section, SolverReport
from tailmargin.training.settings import Job

if TYPE_CHECKING:
    from tailmargin.training.losses import ImbalanceLoss


@dataclass(frozen=True, eq=False)
class Method:
    """A loss on one training set. Without `has_limit`, descent tends to no margin solution and `adjustment` is neutral.

    `tau_units` are each rule's offsets at `tau = 1`, for a run that stores the whole curve.
    """

    adjustment: Adjustment
    loss: Callable[[], "ImbalanceLoss"]
    has_limit: bool = True
    tau_units: dict[str, Array] = field(default_factory=dict)
    estimate: Section | None = None
    auto: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """`test_errors` takes the offsets, so one model serves every `tau`. `save` takes the run's folder.

    `method` takes the place of the run's, if training has changed it.
    """

    train_scores: Array
    test_errors: Callable[[Array], Errors]
    solver: SolverReport
    save: Callable[[Path], None]
    kernel: dict[str, Any] | None = None
    method: Method | None = None


class Learner(Protocol):
    """A backbone on one run's data."""

    @property
    def data(self) -> Data: ...

    def tuned(self, method: str, objective: str, seed: int) -> tuple["Learner", Tuning]:
        """With the settings that the training data chooses."""

    def encode(self) -> object:
        """Take a share of the encoding that other ranks are doing."""

    def predict(self, adjustment: Adjustment, class_means: bool) -> Prediction: ...

    def train(self, method: Method, job: Job, theory: dict[str, float]) -> Model:
        """`theory` are metrics to log beside the test errors."""

    def restore(self, method: Method, folder: Path) -> Model: ...
