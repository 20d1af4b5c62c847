"""A user's own parts of a network's training, which tests name by `_target_`."""

import os
import signal
import time
from dataclasses import fields
from functools import cache

import numpy as np
import pytorch_lightning as pl
import torch
from helpers import UNEVEN
from torch import nn

from tailmargin.launch.config import compose
from tailmargin.training.datamodule import Batches
from tailmargin.training.recipe import Recipe

NETWORK = [*UNEVEN, "loss=ce", "backbone=network", "backbone.network._target_=parts.small"]
WITH_NORM = [*NETWORK, "backbone.network._target_=parts.Normed", "backbone.batch_size=21"]
ALL_OWN = [
    "loss=torch",
    "loss._target_=parts.Centres",
    "backbone.optimizer._target_=torch.optim.RMSprop",
    "backbone.scheduler._target_=torch.optim.lr_scheduler.ExponentialLR",
    "backbone.scheduler.gamma=0.7",
    "backbone.sampler._target_=parts.Halves",
    "backbone.augment._target_=torchvision.transforms.RandomHorizontalFlip",
    "backbone.sam=0.05",
]
SEEN = []  # what the `Spy` saw at each step


@cache
def _keys():
    return {**compose(["backbone=resnet32"])["backbone"], "seed": 0}


def recipe(**changes):
    return Recipe(**{each.name: _keys()[each.name] for each in fields(Recipe)} | changes)


def watch_steps(monkeypatch, context):
    """Run the second epoch's first three steps and their loading in a `context`. Return their indices."""
    watched, batches = [], Batches.__iter__

    def watching(self):
        each = batches(self)
        for index in range(3 if self.sampler.epoch == 1 else 0):
            with context():
                yield next(each)
            watched.append(index)
        yield from each

    monkeypatch.setattr(Batches, "__iter__", watching)
    return watched


def small():
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(144, 8))


class Normed(nn.Module):
    def __init__(self, seen=False, dropout=0.2):
        super().__init__()
        self.convolution, self.norm = nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4)
        self.dropout, self.rows = nn.Dropout(dropout), nn.LSTM(36, 8, batch_first=True)
        self.norm.running_mean += 0.1 * seen

    def forward(self, images):
        return self.rows(self.dropout(self.norm(self.convolution(images)).relu()).flatten(2))[0][:, -1]


class Centres(nn.Module):
    def __init__(self, counts, feature_dim=1):
        super().__init__()
        self.centres = nn.Parameter(torch.zeros(len(counts), feature_dim))

    def forward(self, logits, labels, features):
        distances = (features - self.centres[labels]).square().sum(dim=1)
        return nn.functional.cross_entropy(logits, labels, reduction="none") + 0.1 * distances


class InSinglePrecision(nn.Module):
    def forward(self, logits, labels, features):
        assert (features @ features.T).dtype == torch.float32
        return nn.functional.cross_entropy(logits, labels, reduction="none")


class Halves(torch.utils.data.Sampler):
    """It draws half of its examples from a generator that it keeps, and half from torch's."""

    def __init__(self, labels):
        self.examples, self.rng = len(labels), np.random.default_rng(0)

    def __iter__(self):
        yield from self.rng.integers(self.examples, size=50)
        yield from torch.randint(self.examples, (50,)).tolist()


class Growing(torch.utils.data.Sampler):
    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        return iter(range(10 + self.epoch))


def by_numpy(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: np.exp(-epoch))


class Hoarder(pl.Callback):
    def state_dict(self):
        return {"kept": np.zeros(3)}


def falling(optimizer, total_steps):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / total_steps)


class Stuck(pl.Callback):
    """A step that outlasts a signal."""

    def on_before_backward(self, *_):
        signal.raise_signal(signal.SIGTERM)
        for _ in range(600):
            time.sleep(0.05)


def projected():
    """A network with random numbers that are no part of its state."""
    network = small()
    network.register_buffer("shift", torch.randn(8), persistent=False)
    network.register_forward_hook(lambda layer, _, features: features + layer.shift)
    return network


class Spy(pl.Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        modes = {type(layer).__name__: layer.training for layer in module.network.body.modules()}
        rates = [group["lr"] for group in trainer.optimizers[0].param_groups]
        SEEN.append({"rates": rates, "modes": modes, **batch._asdict()})
        if str(trainer.global_step + 1) == os.environ.get("SIGTERM_AT_STEP"):
            signal.raise_signal(signal.SIGTERM)
        if str(trainer.global_step + 1) == os.environ.get("CRASH_AT_STEP"):
            raise RuntimeError("out of luck")

    def on_train_batch_end(self, trainer, module, outputs, *_):
        SEEN[-1].update(loss=float(outputs["loss"]), class_weights=module.loss.class_weights())
