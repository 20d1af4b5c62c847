"""Training batches that are the same however many ranks share them, and wherever a run is resumed."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.data.texts import Raw
from tailmargin.encoders.batchers import Batcher
from tailmargin.linalg import blocks
from tailmargin.training import collective

Share = tuple[int, Array, float]  # the epoch, this rank's rows, and the weight of each


class Shares(Sampler[Share]):
    """A sampler that shuffles by seed and epoch, cuts global batches, and gives this rank its part of each."""

    def __init__(self, rows: int, batch_size: int, seed: int, epoch: int) -> None:
        self.rows = rows
        self.batch_size = batch_size
        self.seed = seed
        self.epoch = epoch

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self.rows / self.batch_size)

    def __iter__(self) -> Iterator[Share]:
        epoch = self.epoch
        rank, ranks = collective.place()
        order = np.random.default_rng([self.seed, epoch]).permutation(self.rows)
        for part in blocks(self.rows, self.batch_size):
            batch = order[part]
            if rank < len(batch):
                yield epoch, batch[rank::ranks], 1 / len(batch)
            else:
                # A rank with nothing to do must still join the backward pass, so it gets one row of no weight.
                yield epoch, batch[:1], 0.0


class Batches(Dataset[tuple[Tensor, Tensor, float]]):
    """A dataset that turns a `Share` into its inputs, its labels and the weight of each row.

    An image's augmentation depends only on the seed, the epoch and its row.
    """

    def __init__(self, batch: Batcher, inputs: Raw | Array, labels: Array, augment: bool, seed: int) -> None:
        self.batch = batch
        self.inputs = inputs
        self.labels = labels
        self.augment = augment
        self.seed = seed

    def __getitem__(self, share: Share) -> tuple[Tensor, Tensor, float]:
        epoch, rows, weight = share
        if self.augment and isinstance(self.inputs, Images):
            images = [augmented(self.inputs.open(row), np.random.default_rng([self.seed, epoch, row])) for row in rows]
            inputs = self.batch(images)
        else:
            inputs = prepared(self.batch, self.inputs, rows)
        return inputs, torch.from_numpy(self.labels[rows]), weight


def prepared(batch: Batcher, inputs: Raw | Array, rows: Array) -> Tensor:
    """Return the `rows` of `inputs` as one tensor. Images and texts go through `batch`, and features do not."""
    if isinstance(inputs, Raw):
        return batch([inputs.open(row) for row in rows])
    return torch.from_numpy(inputs[rows])


def augmented(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Return `image` shifted by up to an eighth of each side, and mirrored half the time.

    This is the usual CIFAR recipe, at any size.
    """
    left, top = (int(rng.integers(-(side // 8), side // 8 + 1)) for side in image.size)
    image = image.crop((left, top, left + image.width, top + image.height))
    return image.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if rng.random() < 0.5 else image
