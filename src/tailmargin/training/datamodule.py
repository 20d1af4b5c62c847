"""A network's examples, from their files to batches on the device."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher
from tailmargin.encoders.batches import on_device, prepared
from tailmargin.encoders.seeds import seeded
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.training.augment import BatchAugment, ImageAugment
from tailmargin.training.callbacks import ticks
from tailmargin.training.distributed import collective
from tailmargin.training.recipe import Recipe
from tailmargin.training.sampling import Draw, Draws
from tailmargin.training.signals import ignore_signals

# These stand where a random stream's key has an example's row, and no example has them.
_MIXUP_STREAM = 2**31
_AUGMENT_STREAM = 2**31 + 1


class Mix(NamedTuple):
    """Mixup's `share` of each example. The rest is that of a partner, with these `labels` (n,).

    `own` and `partners` (n,) are their places among the inputs that were loaded.
    """

    share: float
    labels: Tensor
    own: Tensor
    partners: Tensor


class Batch(NamedTuple):
    """One rank's part of a batch.

    Attributes
    ----------
    loaded : the places in the whole batch of the inputs that were loaded, with any partners for mixup.
    counts : (c,) the examples of each class in the whole batch, over all ranks.
    is_idle : whether the batch has too few examples for this rank. It then holds one that must not count.
    place : the epoch, and the batch's index in it.
    """

    inputs: Tensor
    labels: Tensor
    mix: Mix | None
    loaded: Array
    counts: Array
    is_idle: bool
    place: tuple[int, int]


class DataModule(pl.LightningDataModule):
    """Batches of the `train` examples, which the `batcher` prepares. `joins_last` is as in `Draws`."""

    def __init__(self, train: Examples, classes: int, batcher: Batcher, recipe: Recipe, joins_last: bool) -> None:
        super().__init__()
        self.examples = train
        self.classes = classes
        self.batcher = batcher
        self.recipe = recipe
        self.draws = Draws(train.labels, recipe, joins_last)
        self.next_place = (0, 0)
        self.own_augment = None
        if isinstance(recipe.augment, Mapping):
            with seeded(recipe.seed):
                self.own_augment = BatchAugment(recipe.augment, batcher, isinstance(train.inputs, Images))

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        # Workers draw their first batches before Lightning calls `set_epoch`, and on resuming `current_epoch` lags.
        epochs: Any = self.trainer.fit_loop.epoch_progress.current
        self.draws.set_epoch(epochs.processed)
        return DataLoader(
            _Batches(self.examples, self.classes, self.batcher, self.recipe, *collective.place()),
            batch_size=None,
            sampler=self.draws,
            collate_fn=_unchanged,
            num_workers=self.recipe.workers,
            persistent_workers=self.recipe.workers > 0,
            worker_init_fn=ignore_signals,
        )

    def val_dataloader(self) -> DataLoader[int]:
        return ticks(1)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, Batch):
            batch = batch._replace(inputs=on_device(batch.inputs, device))
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Return the batch after what is done on the device: a user's augmentation, and then mixup."""
        if not isinstance(batch, Batch):
            return batch
        epoch, index = batch.place
        self.next_place = epoch, index + 1
        inputs = batch.inputs
        if self.own_augment is not None:
            inputs = self.own_augment(inputs, (self.recipe.seed, epoch, _AUGMENT_STREAM, index), batch.loaded)
        if batch.mix is not None:
            inputs = torch.lerp(inputs[batch.mix.partners], inputs[batch.mix.own], batch.mix.share)
        return batch._replace(inputs=inputs)

    def state_dict(self) -> dict[str, Any]:
        return {"next_place": self.next_place}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.draws.resumed_at = self.next_place = state_dict["next_place"]


def _unchanged(batch: Any) -> Any:
    return batch


class _Batches(Dataset[Batch]):
    """Loads a rank's part of a `Draw`. It holds no network, so that data-loading processes can be sent it."""

    def __init__(
        self, examples: Examples, classes: int, batcher: Batcher, recipe: Recipe, rank: int, ranks: int
    ) -> None:
        self.examples = examples
        self.classes = classes
        self.batcher = batcher
        self.recipe = recipe
        self.rank = rank
        self.ranks = ranks
        self.augment = None
        if recipe.augment and not isinstance(recipe.augment, Mapping) and isinstance(examples.inputs, Images):
            height, width = batcher.sample().shape[-2:]
            self.augment = ImageAugment(recipe.augment, (width, height))

    def __getitem__(self, draw: Draw) -> Batch:
        labels = self.examples.labels[draw.rows]
        is_idle = self.rank >= len(labels)  # it must still join the backward pass
        places = np.arange(1) if is_idle else np.arange(self.rank, len(labels), self.ranks)
        loaded, mix = self._mixed(draw, places) if self.recipe.mixup else (places, None)
        counts = np.bincount(labels, minlength=self.classes)
        place = draw.epoch, draw.index
        return Batch(self._inputs(draw, loaded), torch.from_numpy(labels[places]), mix, loaded, counts, is_idle, place)

    def _mixed(self, draw: Draw, places: Array) -> tuple[Array, Mix]:
        """Return the places in the batch to load, and how to mix them (Zhang et al. 2018)."""
        rng = np.random.default_rng([self.recipe.seed, draw.epoch, _MIXUP_STREAM, draw.index])
        share = float(rng.beta(self.recipe.mixup, self.recipe.mixup))
        partners = rng.permutation(len(draw.rows))[places]
        loaded = np.union1d(places, partners)
        arrays = self.examples.labels[draw.rows[partners]], loaded.searchsorted(places), loaded.searchsorted(partners)
        return loaded, Mix(share, *map(torch.from_numpy, arrays))

    def _inputs(self, draw: Draw, places: Array) -> Tensor:
        """Return the inputs at these `places`. An image that an epoch repeats is augmented anew each time."""
        rows = draw.rows[places]
        augments = None
        if self.augment is not None:
            keys = ([self.recipe.seed, draw.epoch, row, repeat] for row, repeat in zip(rows, draw.repeats[places]))
            augments = [partial(self.augment, rng=np.random.default_rng(key)) for key in keys]
        return prepared(self.batcher, self.examples.inputs, rows, augments)
