"""The LightningModule that trains any network with any loss."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.precision import Precision
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.utilities import GradClipAlgorithmType
from torch import Tensor
from torch.func import functional_call
from torch.optim import Optimizer

from tailmargin.checks import Array
from tailmargin.encoders.batchers import OfImages
from tailmargin.encoders.seeds import seed_generators, seed_of
from tailmargin.examples.labelled import Examples
from tailmargin.training.callbacks import epoch_of, not_finite, progress, total_steps
from tailmargin.training.compiling import CompiledBlocks, should_compile
from tailmargin.training.curve import Observation
from tailmargin.training.datamodule import Batch
from tailmargin.training.distributed import collective
from tailmargin.training.distributed.batch_norm import SharedBatchNorm
from tailmargin.training.losses import ImbalanceLoss
from tailmargin.training.network import Network
from tailmargin.training.optim import lay_out_like_parameters, optimizer_for, scheduler_for
from tailmargin.training.recipe import Recipe

_DIVERGED = "too high a learning rate; lower backbone.lr, or set trainer.gradient_clip_val=1"
# Batches between two looks at whether the loss is finite. A GPU would have to wait, so there they come with each epoch
# and checkpoint alone.
_CHECK_EVERY = 20


class NetworkModule(pl.LightningModule):
    """The training of `network` with `loss`, on epochs of so many `batches`.

    `measure` gives its errors, from the logits of the `test` examples.
    """

    def __init__(
        self,
        network: Network,
        loss: ImbalanceLoss,
        recipe: Recipe,
        batches: int,
        test: Examples,
        measure: Callable[[Array], Observation],
        has_users_callbacks: bool = False,
    ) -> None:
        super().__init__()
        self.network = network
        self.loss = loss
        self.recipe = recipe
        self.batches = batches
        self.test_split = test
        self.measure = measure
        self.has_users_callbacks = has_users_callbacks
        self.compiled: CompiledBlocks | None = None
        # This rank's sums stay on the device. They are not buffers, which DDP would overwrite with the first rank's.
        self.tally = torch.zeros(3)  # the epoch's loss, mistakes and examples
        self.diverged_at = torch.tensor(math.inf)
        self._last_tested: tuple[list[float], Array] | None = None  # each tensor's sum, and the features that they gave

    @property
    def steps_per_epoch(self) -> int:
        limit = self.trainer.limit_train_batches
        batches = min(self.batches, limit) if isinstance(limit, int) else int(self.batches * limit)
        return max(1, math.ceil(batches / self.trainer.accumulate_grad_batches))

    @property
    def is_on_cuda(self) -> bool:
        return self.trainer.strategy.root_device.type == "cuda"

    @property
    def _scales_gradients(self) -> bool:
        return getattr(self.trainer.precision_plugin, "scaler", None) is not None

    def setup(self, stage: str) -> None:
        batcher = self.network.encoder.batch
        if self.is_on_cuda and isinstance(batcher, OfImages) and batcher.normalising.channels_last:
            self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def configure_optimizers(self) -> Any:
        fused = self.is_on_cuda and not self._scales_gradients
        optimizer = optimizer_for(self.network, self.loss, self.recipe, fused)
        steps = total_steps(self.trainer, self.steps_per_epoch)
        scheduler = scheduler_for(optimizer, self.recipe, steps, self.steps_per_epoch)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if self._scales_gradients or not gradient_clip_val:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)
        else:  # In any mixed precision, Lightning would refuse a fused optimiser for fear of scaled gradients.
            algorithm = gradient_clip_algorithm or GradClipAlgorithmType.NORM
            Precision().clip_gradients(optimizer, gradient_clip_val, algorithm)

    def on_train_start(self) -> None:
        self.tally = self.tally.to(self.device)
        self.diverged_at = self.diverged_at.to(self.device)
        lay_out_like_parameters(self.trainer.optimizers[0])
        if not isinstance(self.test_split.inputs, np.ndarray):  # On ready features, only the head runs.
            self.compiled = self._compiled()

    def _compiled(self) -> CompiledBlocks | None:
        encoder = self.network.encoder
        of_images = isinstance(encoder.batch, OfImages)
        is_alone = isinstance(self.trainer.strategy, SingleDeviceStrategy)
        is_plain = of_images and is_alone and not encoder.own and not self.has_users_callbacks
        steps = total_steps(self.trainer, self.steps_per_epoch) - self.global_step
        is_wanted = should_compile(self.recipe.compile, self.device, steps, is_plain)
        return CompiledBlocks(self.network.body, fixed_shapes=of_images) if is_wanted else None

    def how(self) -> str:
        """Return in words where and how it has trained."""
        device = self.trainer.strategy.root_device
        where = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
        return f"on {where} in {self.trainer.precision}{', compiled' if self.compiled else ''}"

    def on_train_epoch_start(self) -> None:
        self.tally = torch.zeros_like(self.tally)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # A step's dropout follows from its place alone, so a resumed run needs no generator's state.
        seed_generators(seed_of(self.recipe.seed, *batch.place, 1 + self.global_rank), self.device)
        self.loss.set_progress(progress(self.trainer, self.steps_per_epoch))
        if self.device.type == "cpu" and batch_idx % _CHECK_EVERY == _CHECK_EVERY - 1:
            self._check_finite()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        summed_loss, mistakes = self._summed_loss(self.network, batch)
        self._count(summed_loss.detach(), mistakes, batch)
        if self.recipe.sam:
            summed_loss, _ = self._summed_loss(self._uphill(summed_loss * self._weight(batch)), batch)
        return summed_loss * self._weight(batch)

    def _summed_loss(self, network: Callable[[Tensor], Any], batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the loss and the mistakes of this rank's examples. Under mixup, each label counts by its share."""
        # An epoch's last batch has a shape of its own, which is not worth compiling.
        is_usual = batch.counts.sum() == self.recipe.batch_size or self.batches == 1
        with (
            SharedBatchNorm(batch.is_idle) if self.trainer.world_size > 1 else nullcontext(),
            self.compiled.in_place() if self.compiled and is_usual else nullcontext(),
        ):
            logits, features = network(batch.inputs)

        def under(labels: Tensor) -> tuple[Tensor, Tensor]:
            with torch.autocast(self.device.type, enabled=False):  # A user's loss may not bear half precision.
                losses = self.loss.network_losses(logits, labels, features)
            return losses.sum(), (logits.argmax(dim=1) != labels).sum()

        loss, mistakes = under(batch.labels)
        if batch.mix is None:
            return loss, mistakes
        share = batch.mix.share
        partners_loss, partners_mistakes = under(batch.mix.labels)
        return share * loss + (1 - share) * partners_loss, share * mistakes + (1 - share) * partners_mistakes

    def _weight(self, batch: Batch) -> float:
        """Return what makes this rank's summed loss its part of the batch's mean, once DDP has averaged the ranks."""
        class_weights = self.loss.class_weights() if self.recipe.normalise_weights else None
        total = batch.counts.sum() if class_weights is None else batch.counts @ class_weights
        return 0.0 if batch.is_idle else self.trainer.world_size / float(total)

    def _uphill(self, loss: Tensor) -> Callable[[Tensor], Any]:
        """Return the network with its weights moved up the gradient of `loss`, by SAM's radius (Foret et al. 2021).

        Gradients through it reach the weights where they are. It updates copies of the running statistics.
        """
        trained = {name: each for name, each in self.network.named_parameters() if each.requires_grad}
        own = torch.autograd.grad(loss, list(trained.values()), allow_unused=True, materialize_grads=True)
        gradient = collective.total(torch.cat([each.flatten() for each in own]))
        ascent = gradient * (self.recipe.sam / gradient.norm().clamp(min=1e-12))
        parts = ascent.split([each.numel() for each in own])
        moved = {name: each + part.view(each.shape) for (name, each), part in zip(trained.items(), parts)}
        statistics = {name: each.clone() for name, each in self.network.named_buffers()}
        return lambda inputs: functional_call(self.network, moved | statistics, (inputs,))

    def _count(self, summed_loss: Tensor, mistakes: Tensor, batch: Batch) -> None:
        if not batch.is_idle:
            examples = torch.full_like(self.diverged_at, len(batch.labels))
            self.tally = self.tally + torch.stack([summed_loss.float(), mistakes.float(), examples])
            first_step = self.diverged_at.clamp(max=self.global_step)
            self.diverged_at = torch.where(summed_loss.isfinite(), self.diverged_at, first_step)

    def _check_finite(self) -> None:
        step = float(collective.gathered(self.diverged_at.to(self.device)).min())
        if math.isfinite(step):
            raise not_finite(int(step), _DIVERGED)

    def _epoch_metrics(self) -> dict[str, float]:
        """Return the mean loss and the error of the epoch so far, over all ranks."""
        self._check_finite()
        summed_loss, mistakes, examples = collective.total(self.tally.to(self.device)).tolist()
        return {"train/loss": summed_loss / examples, "train/error": mistakes / examples} if examples else {}

    def on_train_epoch_end(self) -> None:
        self.log_dict(self._epoch_metrics(), logger=False, batch_size=1)  # for callbacks, and the line of progress

    def validation_step(self, batch: int, batch_idx: int) -> Any:
        self.log_dict(self._epoch_metrics(), logger=False, batch_size=1)
        return self.observe(self.test_features())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_finite()  # or a diverged network would replace the last good one
        checkpoint.update(self.network.stored(checkpoint["state_dict"], "network."))
        checkpoint["tally"] = collective.total(self.tally).cpu()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = self.network.completed(checkpoint, "network.")
        self.tally = checkpoint.get("tally", self.tally) * self.trainer.is_global_zero  # it is all ranks' sum

    def observe(self, test_features: Array) -> Observation:
        """Return the errors and the progress of training at this step, given the test split's features (n, width)."""
        metrics = {"epoch": epoch_of(self.global_step, self.steps_per_epoch), **self._epoch_metrics()}
        return replace(self.measure(self.network.scores(test_features)), metrics=metrics)

    def test_features(self) -> Array:
        """Return the `features` of the test examples. The last validation has often just computed them."""
        is_rough = torch.is_autocast_enabled(self.device.type) or self.network.weights.element_size() < 4
        if is_rough:  # too much so for the final results
            return self.features(self.test_split)
        state = [float(tensor.cpu().double().sum()) for tensor in self.network.state_dict().values()]
        if self._last_tested is None or self._last_tested[0] != state:
            self._last_tested = state, self.features(self.test_split)
        return self._last_tested[1]

    def features(self, examples: Examples) -> Array:
        """Return the network's features (n, width) of the `examples`. Raise an error if training has diverged."""
        features = self.network.features(examples.inputs)
        head = (self.network.weights, self.network.bias)
        if not np.isfinite(features).all() or not all(parameter.isfinite().all() for parameter in head):
            raise not_finite(self.global_step, _DIVERGED)
        return features
