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
    """A callback that answers SIGTERM by saving at the end of the epoch and stopping.

    Under submitit it trains on, until USR2 comes and requeues the job.
    """

    def __init__(self, checkpoint: LastCheckpoint) -> None:
        self.checkpoint = checkpoint
        self.stops_on_signal = "SUBMITIT_EXECUTOR" not in os.environ
        self.received_at: float | None = None
        self.any_rank_received = False

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)  # Lightning puts the earlier handler back afterwards

    def _on_sigterm(self, *_: Any) -> None:
        if self.received_at is None:
            self.received_at = time.monotonic()

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        received = self.received_at is not None
        overdue = self.received_at is not None and time.monotonic() > self.received_at + _PATIENCE
        if trainer.world_size > 1:
            flags = torch.tensor([received, overdue], dtype=torch.float32, device=pl_module.device)
            received, overdue = collective.total(flags).bool().tolist()
        if received:
            self.any_rank_received = True
            self.checkpoint.due = 0.0
        if overdue and self.stops_on_signal and not trainer.is_last_batch:
            raise Terminated

    def on_train_epoch_start(self, *_: Any) -> None:
        if self.any_rank_received and self.stops_on_signal:
            raise Terminated

    def on_fit_end(self, *_: Any) -> None:
        if (self.any_rank_received or self.received_at is not None) and self.stops_on_signal:
            raise Terminated
