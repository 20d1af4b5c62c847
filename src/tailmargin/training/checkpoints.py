"""A run's checkpoint: when it is saved, and what its file holds."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.encoders.torch_files import read_torch, write_torch
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.model.file_format import FINE_TUNED
from tailmargin.runs.folder import MODEL

_WITHIN_EPOCH_SECONDS = 60  # the least time between two saves within an epoch
_CLOCK_EVERY = 10  # steps between two looks at the clock, on which all ranks must agree


class CheckpointFiles(TorchCheckpointIO):
    """Writes checkpoints atomically with a format version, and loads them under `weights_only`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_torch(Path(path), apply_to_collection(checkpoint, np.generic, np.generic.item))
        if others := torch.serialization.get_unsafe_globals_in_checkpoint(path):
            raise InputError(
                f"The state of one of your parts holds {min(others)}, so this run could not be resumed. "
                "Let its state_dict hold only tensors and Python's plain types."
            )

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        return _with_weights_of_model(read_torch(Path(path)), Path(path).with_name(MODEL))


class LastCheckpoint(Checkpoint):
    """Saves after the first and last epochs, and between them as often as a fiftieth of the time allows.

    A long epoch is also saved on its way.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.due = 0.0
        self.saved_at = time.monotonic()

    def save(self, trainer: pl.Trainer) -> None:
        start = time.monotonic()
        trainer.save_checkpoint(self.path, weights_only=False)
        self.saved_at = time.monotonic()
        self.due = self.saved_at + 50 * (self.saved_at - start)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % _CLOCK_EVERY == 0 and is_between_steps(trainer):
            is_due = time.monotonic() >= max(self.due, self.saved_at + _WITHIN_EPOCH_SECONDS)
            if trainer.strategy.broadcast(is_due):
                self.save(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        # Lightning counts an epoch that max_steps cut short as done, so the checkpoint before it is kept.
        if trainer.is_last_batch and trainer.strategy.broadcast(last or time.monotonic() >= self.due):
            self.save(trainer)


def is_between_steps(trainer: pl.Trainer) -> bool:
    """Return whether the batch that has just ended leaves no gradient half summed, and is not its epoch's last."""
    batches = trainer.fit_loop.epoch_loop.batch_idx + 1
    return not trainer.is_last_batch and batches % trainer.accumulate_grad_batches == 0


def leave_weights_to_model(path: Path, state: Mapping[str, Array]) -> None:
    """Take from a finished run's checkpoint the weights that its model holds too, which are the body's `state`."""

    def named(key: str, value: Any) -> Any:
        _, in_body, name = key.partition("body.")
        if not in_body or name not in state or not isinstance(value, Tensor):
            return value
        kept = torch.from_numpy(state[name])
        return FINE_TUNED + name if value.dtype == kept.dtype and value.equal(kept) else value

    if path.exists() and state:
        write_torch(path, _with_each(read_torch(path), named) | {"refers_to_model": True})


def take_weights_back(path: Path) -> None:
    """Make a checkpoint whole again, before the run that goes on from it replaces its model."""
    checkpoint = read_torch(path)
    if "refers_to_model" in checkpoint:
        write_torch(path, _with_weights_of_model(checkpoint, path.with_name(MODEL)))


def _with_weights_of_model(checkpoint: dict[str, Any], model: Path) -> dict[str, Any]:
    if not checkpoint.pop("refers_to_model", False):
        return checkpoint
    arrays = read_arrays(model)

    def looked_up(key: str, value: Any) -> Any:
        is_reference = isinstance(value, str) and value.startswith(FINE_TUNED)
        return torch.from_numpy(arrays[value]) if is_reference else value

    return _with_each(checkpoint, looked_up)


def _with_each(content: dict[Any, Any], changed: Callable[[str, Any], Any]) -> dict[Any, Any]:
    """Return the nested dictionaries in `content`, with each value `changed` in place, given its key."""
    for key, value in content.items():
        content[key] = _with_each(value, changed) if isinstance(value, dict) else changed(str(key), value)
    return content
