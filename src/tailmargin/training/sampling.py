"""Which examples each step trains on. That is the same however many ranks share it, and wherever a run is resumed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import Sampler

from tailmargin.checks import Array
from tailmargin.encoders.seeds import seed_of, seeded
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.option import build_target
from tailmargin.training.recipe import Recipe

_POWERS = {"balanced": 0.0, "sqrt": 0.5}  # a class is drawn in proportion to its size to this power


@dataclass(frozen=True, eq=False)
class Draw:
    """The `rows` (n,) of the batch `index` in an `epoch`, over all ranks."""

    epoch: int
    index: int
    rows: Array


class Draws(Sampler[Draw]):
    """Cuts each epoch's order of the examples with these `labels` (N,) into batches.

    Batch norm cannot train on one example. So with `joins_last`, a last batch of one joins the batch before it.
    `resumed_at` is the epoch and the batch to start from, if a checkpoint was saved within an epoch.
    """

    def __init__(self, labels: Array, recipe: Recipe, joins_last: bool) -> None:
        self.labels = labels
        self.recipe = recipe
        self.own = _OwnSampler(recipe.sampler, labels, recipe.seed) if isinstance(recipe.sampler, Mapping) else None
        self.epoch = 0
        self.resumed_at = (0, 0)
        length = len(self._order(0))
        self.parts = list(blocks(length, recipe.batch_size))
        if joins_last and length > 1 and length % recipe.batch_size == 1:
            self.parts[-2:] = [slice(self.parts[-2].start, length)]

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Draw]:
        epoch = self.epoch
        order = self._order(epoch)
        first = self.resumed_at[1] if epoch == self.resumed_at[0] else 0
        for index, part in enumerate(self.parts[first:], first):
            yield Draw(epoch, index, order[part])

    def _order(self, epoch: int) -> Array:
        if self.own is not None:
            return self.own.order(epoch)
        rng = np.random.default_rng([self.recipe.seed, epoch])
        if self.recipe.sampler == "random":
            return rng.permutation(len(self.labels))
        chances = np.bincount(self.labels)[self.labels] ** (_POWERS[str(self.recipe.sampler)] - 1)
        return rng.choice(len(chances), len(chances), p=chances / chances.sum())


class _OwnSampler:
    """The user's sampler that the config `node` builds.

    It may carry a generator from one epoch to the next, so a resumed run draws the earlier epochs again.
    """

    def __init__(self, node: Mapping[str, Any], labels: Array, seed: int) -> None:
        self.examples = len(labels)
        self.seed = seed
        with seeded(seed):
            self.sampler = build_target("backbone.sampler", node, labels=labels.copy())
        self.epoch = 0
        self.latest = self._drawn()

    def order(self, epoch: int) -> Array:
        while self.epoch < epoch:
            self.epoch += 1
            length, self.latest = len(self.latest), self._drawn()
            if len(self.latest) != length:
                raise InputError(
                    f"backbone.sampler gave {length} examples and then {len(self.latest)}. "
                    "Give as many in every epoch, since the schedule counts steps."
                )
        return self.latest

    def _drawn(self) -> Array:
        with seeded(seed_of(self.seed, self.epoch)):
            if set_epoch := getattr(self.sampler, "set_epoch", None):
                set_epoch(self.epoch)
            rows = np.array(list(self.sampler) if hasattr(self.sampler, "__iter__") else [])
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < self.examples:
            raise InputError(
                f"backbone.sampler._target_ must build a torch Sampler of single indices from 0 to {self.examples - 1}."
            )
        return rows
