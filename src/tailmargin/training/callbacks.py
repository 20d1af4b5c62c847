"""What every LightningModule here shares: counting steps, progress and logging."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.loggers import Logger
from torch.utils.data import DataLoader

from tailmargin.exceptions import InputError


def ticks(count: int) -> DataLoader[int]:
    """Return a loader of `count` empty steps, for modules that hold their own data."""
    return DataLoader(range(count), batch_size=None)  # type: ignore[arg-type]


def total_steps(trainer: pl.Trainer, steps_per_epoch: int) -> int:
    limits = [(trainer.max_epochs or 0) * steps_per_epoch, trainer.max_steps]
    return min((limit for limit in limits if limit > 0), default=1)


def progress(trainer: pl.Trainer, steps_per_epoch: int) -> float:
    """Return the share of the training that is done."""
    return trainer.global_step / total_steps(trainer, steps_per_epoch)


def epoch_of(step: int, steps_per_epoch: int) -> int:
    """Return the epoch, counted from 0, in which the `step` was taken."""
    return max(step - 1, 0) // steps_per_epoch


def not_finite(step: int, cause: str) -> InputError:
    return InputError(f"The loss became NaN or infinite at step {step}. The likely cause is {cause}.")


class Progress(Callback):
    def __init__(self, show: Callable[[str], None]) -> None:
        self.show = show
        self.latest = ""

    def on_train_epoch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        self.latest = "".join(
            f", {name} {float(trainer.callback_metrics[name]):.3g}"
            for name in ("solver/gap", "train/loss")
            if name in trainer.callback_metrics
        )

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        epoch = f"epoch {trainer.current_epoch + 1} of at most {trainer.max_epochs}"
        self.show(f"{epoch}, step {trainer.global_step}{self.latest}")


class Throughput(Callback):
    """Times the epochs of a network, without their validation."""

    def __init__(self) -> None:
        self.rates: list[float] = []
        self.examples = 0
        self.seconds = 0.0

    def examples_a_second(self) -> float | None:
        """Return the median over the epochs, which leaves out the compiling in the first."""
        return statistics.median(self.rates) if self.rates else None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.on_train_epoch_start(trainer, pl_module)  # which Lightning skips for an epoch that is resumed

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.examples = 0
        self.seconds = -_clock(pl_module.device)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.examples += int(batch.counts.sum())

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.seconds += _clock(pl_module.device)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.seconds -= _clock(pl_module.device)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        seconds = self.seconds + _clock(pl_module.device)
        if self.examples:
            self.rates.append(self.examples / seconds)


def _clock(device: torch.device) -> float:
    """Return the time once the `device` has done all that it was given."""
    torch.get_device_module(device).synchronize()
    return time.perf_counter()


class ForwardingLogger(Logger):
    """Hands Lightning's metrics to the run's own log, which runs without Lightning use too."""

    def __init__(self, log: Callable[[dict[str, float], int], None], step: Callable[[], int]) -> None:
        super().__init__()
        self.log = log
        self.step = step

    @property
    def name(self) -> str:
        return "tailmargin"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing, since the run's log already holds the config."""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self.log(dict(metrics), self.step())
