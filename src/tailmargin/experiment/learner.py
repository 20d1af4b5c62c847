"""What the steps of a run hand to each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.errors import Errors
from tailmargin.examples.origin import Origin
from tailmargin.experiment.data import Data
from tailmargin.experiment.prediction import Prediction
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.model.model import Model
from tailmargin.model.scorer import Scorer
from tailmargin.runs.results import SolverReport
from tailmargin.training.settings import CurveOptions, Job

if TYPE_CHECKING:
    from tailmargin.training.losses import ImbalanceLoss


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `errors` to expect of a model, with any `held_out` scores behind them, whose rows have this `origin`."""

    errors: Errors
    held_out: HeldOutScores | None
    origin: Origin


@dataclass(frozen=True, eq=False)
class Method:
    """A loss on one training set. Without `has_limit`, descent tends to no margin solution.

    `tau_units` are each rule's offsets at `tau = 1`, for a run that stores the whole curve. `estimate` and `auto` are
    what tuning expects and what it chose. Descent adds half the `weight_decay` times the squared norm to the mean loss.
    """

    adjustment: Adjustment
    loss: Callable[..., "ImbalanceLoss"]
    has_limit: bool = True
    tau_units: dict[str, Array] = field(default_factory=dict)
    estimate: Estimate | None = None
    auto: dict[str, Any] | None = None
    weight_decay: float = 0.0


@dataclass(frozen=True, eq=False)
class Solved:
    """What a solver of a linear or RBF model gives. Descent also has a `curve` and a `prediction`, as in `Trained`."""

    scorer: Scorer
    report: SolverReport
    curve: list[dict[str, Any]] | None = None
    prediction: Prediction | None = None


@dataclass(frozen=True, eq=False)
class Trained:
    """What training gives. It has no offsets yet, so that one training serves every `tau`.

    Attributes
    ----------
    model : the reader and the scorer.
    train_scores : (N, c) the scores of the training examples.
    test_errors : gives the test errors at any offsets (c,).
    kernel : the `width`, `ridge`, `rho` and `rank` of a linear or RBF model.
    method : takes the place of the run's, if training has changed it.
    tidy : removes from a run's folder what the model, once it is written there, holds too.
    curve : the measured and predicted errors at each logged step, which are with the method's offsets.
    prediction : the prediction for the step that was kept.
    """

    model: Model
    train_scores: Array
    test_errors: Callable[[Array], Errors]
    solver: SolverReport
    kernel: dict[str, Any] | None = None
    method: Method | None = None
    tidy: Callable[[Path], None] | None = None
    curve: list[dict[str, Any]] | None = None
    prediction: Prediction | None = None


@dataclass(frozen=True, eq=False)
class Tuned:
    """What `loss.tuning=auto` chose: the `learner` with its `settings`, and the `adjustment` to train it with."""

    learner: "Learner"
    adjustment: Adjustment
    estimate: Estimate
    settings: dict[str, Any]


class Learner(Protocol):
    """A backbone on one run's data."""

    @property
    def data(self) -> Data: ...

    @property
    def pretrained(self) -> SavedEncoder | None:
        """The record of the pretrained encoder that it reads through or starts from, if there is one."""

    def tuned(self, method: str, objective: str, seed: int) -> Tuned:
        """Return the settings that held-out scores of the training data choose."""

    def encode(self) -> object:
        """Take a share of the encoding that other ranks are doing."""

    def predict(self, adjustment: Adjustment, class_means: bool) -> Prediction | None:
        """Return the errors that training with `adjustment` should reach, or None if this backbone has no way to."""

    def train(self, method: Method, job: Job, options: CurveOptions) -> Trained:
        """Return the trained model, with any training curve."""
