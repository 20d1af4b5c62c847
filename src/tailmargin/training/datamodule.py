"""A network's examples, from their files to batches on the device."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher, OfImages
from tailmargin.encoders.batches import on_device, prepared
from tailmargin.encoders.seeds import seeded
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.training.augment import CHANCES, BatchAugment
from tailmargin.training.callbacks import ticks
from tailmargin.training.distributed import collective
from tailmargin.training.image_store import ImageStore
from tailmargin.training.recipe import Recipe
from tailmargin.training.sampling import Draw, Draws

# These tell apart the random streams of one batch.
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
                normalising = batcher.normalising if isinstance(batcher, OfImages) else None
                self.own_augment = BatchAugment(recipe.augment, normalising)

    def train_dataloader(self) -> "Batches":
        assert self.trainer is not None
        # On resuming, `current_epoch` lags.
        epochs: Any = self.trainer.fit_loop.epoch_progress.current
        self.draws.set_epoch(epochs.processed)
        device = self.trainer.strategy.root_device
        return Batches(self.examples, self.classes, self.batcher, self.recipe, self.draws, device)

    def val_dataloader(self) -> DataLoader[int]:
        return ticks(1)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Return the batch after a user's augmentation, and then mixup."""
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


class _Part(NamedTuple):
    """A rank's `places` in a `draw`. The other fields are as in `Batch`."""

    draw: Draw
    places: Array
    loaded: Array
    mix: Mix | None
    is_idle: bool


class Batches:
    """This rank's part of each batch that the `sampler` draws, made on the `device`."""

    def __init__(
        self, examples: Examples, classes: int, batcher: Batcher, recipe: Recipe, sampler: Draws, device: torch.device
    ) -> None:
        self.examples = examples
        self.classes = classes
        self.batcher = batcher
        self.recipe = recipe
        self.sampler = sampler  # by this name, Lightning tells it the epoch
        self.device = device
        self.store = None
        if isinstance(examples.inputs, Images) and isinstance(batcher, OfImages):
            augment = False if isinstance(recipe.augment, Mapping) else recipe.augment
            workers = torch.get_num_threads() if recipe.workers is None else recipe.workers
            where = torch.device("cpu") if device.type == "mps" else device  # which lacks some of the operations
            self.store = ImageStore(examples.inputs, batcher, augment, where, workers)

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Batch]:
        draws = iter(self.sampler)
        together = 1 if self.store is None else max(1, self.store.at_once // self.recipe.batch_size)
        while parts := list(map(self._part, islice(draws, together))):
            for (draw, places, loaded, mix, is_idle), inputs in zip(parts, self._inputs(parts)):
                labels = self.examples.labels[draw.rows]
                counts = np.bincount(labels, minlength=self.classes)
                own = on_device(labels[places], self.device)
                yield Batch(on_device(inputs, self.device), own, mix, loaded, counts, is_idle, (draw.epoch, draw.index))

    def _part(self, draw: Draw) -> _Part:
        rank, ranks = collective.place()
        is_idle = rank >= len(draw.rows)  # it must still join the backward pass
        places = np.arange(1) if is_idle else np.arange(rank, len(draw.rows), ranks)
        loaded, mix = self._mixed(draw, places) if self.recipe.mixup else (places, None)
        return _Part(draw, places, loaded, mix, is_idle)

    def _generator(self, draw: Draw, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, draw.epoch, stream, draw.index])

    def _mixed(self, draw: Draw, places: Array) -> tuple[Array, Mix]:
        """Return the places in the batch to load, and how to mix them (Zhang et al. 2018)."""
        rng = self._generator(draw, _MIXUP_STREAM)
        share = float(rng.beta(self.recipe.mixup, self.recipe.mixup))
        partners = rng.permutation(len(draw.rows))[places]
        loaded = np.union1d(places, partners)
        arrays = self.examples.labels[draw.rows[partners]], loaded.searchsorted(places), loaded.searchsorted(partners)
        return loaded, Mix(share, *on_device(np.stack(arrays), self.device))

    def _inputs(self, parts: list[_Part]) -> Iterator[Tensor]:
        """Return the inputs that each part loads."""
        rows = [part.draw.rows[part.loaded] for part in parts]
        if self.store is None:
            return (prepared(self.batcher, self.examples.inputs, each) for each in rows)
        pixels = self.store.pixels(np.concatenate(rows), np.concatenate(list(map(self.chances, parts))))
        return map(self.store.preprocessing, pixels.split(list(map(len, rows))))

    def chances(self, part: _Part) -> Array:
        """Return the numbers (n, CHANCES) that augment the `part`. They follow each image's place in the epoch."""
        return self._generator(part.draw, _AUGMENT_STREAM).random((len(part.draw.rows), CHANCES))[part.loaded]
