"""SIGTERM during training.

Lightning's own handler exits with code 0, saves nothing, and under DDP starts a broadcast from inside the handler.
"""

import os
import signal
import threading
import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback

from tailmargin.process import Terminated
from tailmargin.training import collective
from tailmargin.training.callbacks import LastCheckpoint

_PATIENCE = 10  # seconds to wait for the end of the epoch, the only point that a run continues from exactly


class SaveOnSigterm(Callback):
    """Saves at the end of the epoch and stops. Under submitit it trains on, until USR2 comes and requeues the job."""

    def __init__(self, checkpoint: LastCheckpoint) -> None:
        self.checkpoint, self.stops = checkpoint, "SUBMITIT_EXECUTOR" not in os.environ
        self.received: float | None = None
        self.agreed = False

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note)  # Lightning puts the earlier handler back afterwards

    def _note(self, *_: Any) -> None:
        self.received = self.received or time.monotonic()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        flags = [self.received is not None, self.received is not None and time.monotonic() > self.received + _PATIENCE]
        if trainer.world_size > 1:
            flags = collective.total(torch.tensor(flags, dtype=torch.float32, device=pl_module.device)).bool().tolist()
        if flags[0]:
            self.agreed, self.checkpoint.due = True, 0.0
        if flags[1] and self.stops and not trainer.is_last_batch:
            raise Terminated

    def on_train_epoch_start(self, *_: Any) -> None:
        if self.agreed and self.stops:
            raise Terminated

    def on_fit_end(self, *_: Any) -> None:
        if (self.agreed or self.received) and self.stops:
            raise Terminated
