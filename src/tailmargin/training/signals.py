"""The signals that end a job during training: SIGTERM, and the one on which submitit requeues it.

Lightning's own handler exits with code 0, saves nothing, and under DDP starts a broadcast from inside the handler.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback

from tailmargin.process import Terminated
from tailmargin.training.checkpoints import LastCheckpoint, is_between_steps
from tailmargin.training.distributed import collective

_PATIENCE = 20  # seconds to wait for the step to end. Slurm kills a job 30 seconds after either signal.


def _terminate(*_: Any) -> None:
    raise Terminated


def _handlers() -> dict[int, Callable[..., Any]]:
    """Return what each signal is to do once the run is saved.

    Under submitit, SIGTERM lets it train on, until USR2 comes and requeues the job.
    """
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return {signal.SIGTERM: _terminate}
    requeue = signal.getsignal(signal.SIGUSR2)
    return {signal.SIGTERM: lambda *_: None, **({signal.SIGUSR2: requeue} if callable(requeue) else {})}


class SaveOnSignal(Callback):
    """Holds a signal back until the step has ended and any `checkpoint` is saved, on every rank."""

    def __init__(self, checkpoint: LastCheckpoint | None) -> None:
        self.checkpoint = checkpoint
        self.handlers = _handlers()
        self.deadlines: dict[int, float] = {}  # of the signals that this rank has received
        self.agreed: list[int] = []  # those that any rank had received when the last batch ended

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in self.handlers:
                signal.signal(number, self._hold_back)  # Lightning puts the earlier handlers back afterwards

    def _hold_back(self, number: int, _: Any) -> None:
        if number not in self.deadlines:
            self.deadlines[number] = time.monotonic() + _PATIENCE
            reminder = threading.Timer(_PATIENCE + 0.1, self._remind, [number])
            reminder.daemon = True
            reminder.start()
        elif time.monotonic() >= self.deadlines[number]:
            self._pass_on([number])

    def _remind(self, number: int) -> None:
        """Send the signal again if it is still held back, as during a long validation."""
        if number in self.deadlines:
            signal.raise_signal(number)

    def _pass_on(self, numbers: list[int]) -> None:
        self.agreed = []
        for number in numbers:
            self.deadlines.pop(number, None)
            self.handlers[number](number, None)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        received = [number in self.deadlines for number in self.handlers]
        if trainer.world_size > 1:
            flags = torch.tensor(received, dtype=torch.float32, device=pl_module.device)
            received = collective.total(flags).bool().tolist()
        self.agreed = [number for number, is_received in zip(self.handlers, received) if is_received]
        if self.agreed and self.checkpoint is not None:
            self.checkpoint.due = 0.0
            if not is_between_steps(trainer):
                return  # a later batch, or the end of the epoch, saves
            self.checkpoint.save(trainer)
        self._pass_on(self.agreed)

    def on_train_epoch_start(self, *_: Any) -> None:
        self._pass_on(self.agreed)

    def on_fit_end(self, *_: Any) -> None:
        self._pass_on(sorted({*self.agreed, *self.deadlines}))

    def on_exception(self, *_: Any) -> None:
        self.deadlines.clear()
