"""`experiment=standard` on CIFAR-10-LT against a plain PyTorch loop: the time of an epoch, and the accuracy."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch

from measurements.speed.plain_loop import Batch, PlainLoop
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of
from tailmargin.terminal import print_table
from tailmargin.training.settings import Job

_ROUNDS = 3
_EPOCHS = 30


class TakingTurns(pl.Callback):
    """Times each epoch but the first, with its checkpoint. Before each, the plain `loop` takes one on ready batches."""

    loop: PlainLoop
    seconds: list[tuple[float, float]]  # the plain loop's and ours
    plain: float
    began: float

    def on_train_epoch_start(self, trainer: pl.Trainer, *_: object) -> None:
        if trainer.current_epoch > 1:
            self.seconds.append((self.plain, time.perf_counter() - self.began))
        if 0 < trainer.current_epoch <= _ROUNDS:
            batches = list(self.loop.batches(trainer.current_epoch))
            start = time.perf_counter()
            self.loop.train(batches)
            self.plain = time.perf_counter() - start
        self.began = time.perf_counter()
        trainer.should_stop = trainer.current_epoch > _ROUNDS


def _tensors(examples: Examples) -> Batch:
    """Return all the images (n, 3, 32, 32) of the `examples`, and their labels (n,)."""
    assert isinstance(examples.inputs, Images)
    images = np.stack([np.asarray(examples.inputs.open(row)) for row in range(len(examples.labels))])
    return torch.from_numpy(images).permute(0, 3, 1, 2) / 255, torch.from_numpy(examples.labels)


def _accuracy(shared: Shared, *overrides: str) -> float:
    as_the_loop = ["trainer.accelerator=cpu", "trainer.precision=32-true"]
    settings = settings_of(compose(["experiment=standard", *as_the_loop, *overrides]))
    with tempfile.TemporaryDirectory() as folder:
        return 1 - run(settings, Job(Path(folder)), shared).test.balanced_error


def epoch() -> None:
    shared = Shared()
    data = settings_of(compose(["experiment=standard"])).data(shared)
    TakingTurns.loop = PlainLoop(*_tensors(data.train), epochs=200, ldam=False, seed=0)
    TakingTurns.seconds = []
    _accuracy(shared, "dataset.test_counts=1", f"trainer.callbacks.turns._target_={__name__}.TakingTurns")
    rounds = [(plain, ours, ours / plain) for plain, ours in TakingTurns.seconds]
    rows: list[list[object]] = [[number, *figures] for number, figures in enumerate(rounds, 1)]
    rows.append(["median", *map(statistics.median, zip(*rounds))])
    print_table(["round", "seconds of the bare loop", "of experiment=standard", "ratio"], rows)


def accuracy() -> None:
    shared = Shared()
    data = settings_of(compose(["experiment=standard"])).data(shared)
    assert data.test is not None
    scaled = [f"trainer.max_epochs={_EPOCHS}", f"backbone.warmup_epochs={5 * _EPOCHS / 200}"]
    rows = []
    for loss in ("ce", "ldam"):
        loop = PlainLoop(*_tensors(data.train), epochs=_EPOCHS, ldam=loss == "ldam", seed=0)
        for number in range(_EPOCHS):
            loop.train(loop.batches(number))
        rows.append([loss, loop.accuracy(*_tensors(data.test)), _accuracy(shared, f"loss={loss}", *scaled)])
    print_table(["loss", "accuracy of the plain loop", "of experiment=standard"], rows)
