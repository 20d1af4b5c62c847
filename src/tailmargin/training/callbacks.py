"""What every LightningModule here shares: checkpoints, progress and logging."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Callback, Checkpoint
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch.utils.data import DataLoader

from tailmargin.encoders.torch_files import read_torch, write_torch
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


class CheckpointFiles(TorchCheckpointIO):
    """Writes checkpoints atomically with a format version, and loads them under `weights_only`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_torch(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return read_torch(Path(path))


class LastCheckpoint(Checkpoint):
    """Saves after the first and last epochs, and between them as often as a tenth of the time allows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.due = 0.0

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        # An epoch cut short by max_steps cannot be continued exactly, so the one before it is kept.
        if trainer.is_last_batch and trainer.strategy.broadcast(last or time.monotonic() >= self.due):
            start = time.monotonic()
            trainer.save_checkpoint(self.path, weights_only=False)
            self.due = time.monotonic() + 10 * (time.monotonic() - start)


class Progress(Callback):
    def __init__(self, show: Callable[[str], None]) -> None:
        self.show = show

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        latest = "".join(
            f", {name} {float(trainer.callback_metrics[name]):.3g}"
            for name in ("solver/gap", "train/loss")
            if name in trainer.callback_metrics
        )
        self.show(
            f"epoch {trainer.current_epoch + 1} of at most {trainer.max_epochs}, step {trainer.global_step}{latest}"
        )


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
