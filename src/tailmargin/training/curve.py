"""The theory callback, which records a run's training curve: its measured and predicted errors, step by step."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Callback
from torch import Tensor

from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.files import strict
from tailmargin.runs.results import Section, SolverReport, stored_point
from tailmargin.training.settings import CurveOptions

_LOGS_PER_DECADE = 9  # which gives 26 steps up to 1,000, and 35 up to 10,000


def is_spaced_step(step: int) -> bool:
    """Return whether `step` is one of those that are spaced by ratio: 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22 and so on.

    They do not depend on the length of the run, so one that is resumed with more epochs logs the same steps.
    """
    nearest = round(_LOGS_PER_DECADE * math.log10(step))
    return step == round(10 ** (nearest / _LOGS_PER_DECADE))


def say_curve_is_missing(reason: str, options: CurveOptions) -> None:
    """Warn that the training curve cannot be predicted, or raise if the step to keep depends on it."""
    message = f"The training curve cannot be predicted: {reason}."
    if options.keep_by is not None:
        raise InputError(f"{message} Leave out solver.keep=predicted.")
    warnings.warn(message, stacklevel=3)


@dataclass(frozen=True, eq=False)
class Observation:
    """A model as it is at one step.

    Attributes
    ----------
    test : its measured errors.
    predicted : the errors to expect of it, which come from no test data.
    state : gives the tensors that bring this step back, if it is to be kept.
    metrics : what else to log.
    """

    test: Errors
    predicted: Errors | None
    state: Callable[[], dict[str, Tensor]]
    metrics: dict[str, float] = field(default_factory=dict)


class TheoryCallback(Callback):
    """Logs the predicted errors wherever the test errors are logged, and remembers the step that looks best.

    It records the `Observation` that the module's `validation_step` returns, which is None on a rank that makes none.
    With `spaced`, it also calls the module's `observe` at steps that are spaced by ratio. `section` is the name under
    which the predictions are logged.

    Attributes
    ----------
    points : the curve so far, as results.json holds it.
    best : the `step`, predicted `cost` and `state` of the best step so far, if the `options` ask to keep one.
    """

    def __init__(self, options: CurveOptions, class_names: list[str], section: str, spaced: bool) -> None:
        self.options = options
        self.class_names = class_names
        self.section = section
        self.spaced = spaced
        self.points: list[dict[str, Any]] = []
        self.best: dict[str, Any] | None = None

    def has_recorded(self, step: int) -> bool:
        return bool(self.points) and self.points[-1]["step"] == step

    def kept(self) -> SolverReport:
        """Return which step is kept and by what metric, or nothing if it is simply the last."""
        if self.best is None or self.options.keep_by is None:
            return SolverReport()
        return SolverReport(kept_step=self.best["step"], kept_by=self.options.keep_by)

    def record(self, trainer: pl.Trainer, observation: Observation | None) -> None:
        """Add the `observation` of the trainer's present step to the curve, and log it."""
        step = trainer.global_step
        if observation is None or self.has_recorded(step):
            return
        sections = {"test": observation.test}
        if observation.predicted is not None:
            sections[self.section] = observation.predicted
            self._keep_if_best(step, observation.predicted, observation.state)
        self.points.append(strict({"step": step} | {name: stored_point(each) for name, each in sections.items()}))

        metrics = {**self.options.flat_lines, **observation.metrics}
        for name, errors in sections.items():
            metrics |= Section.of(errors).metrics(name, self.class_names)
        if trainer.is_global_zero and trainer.logger is not None:
            trainer.logger.log_metrics(metrics, step)

    def _keep_if_best(self, step: int, predicted: Errors, state: Callable[[], dict[str, Tensor]]) -> None:
        if self.options.keep_by is None:
            return
        # The balanced error breaks ties. Rounding leaves a step that changed nothing tied with the one before.
        cost = [round(predicted.cost(metric), 6) for metric in (self.options.keep_by, "balanced_error")]
        if self.best is None or cost < self.best["cost"]:
            self.best = {"step": step, "cost": cost, "state": state()}

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if self.spaced and is_spaced_step(trainer.global_step):
            self.record(trainer, pl_module.observe())

    def on_validation_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        self.record(trainer, outputs)

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.points = state_dict["points"]
        self.best = state_dict["best"]
