"""An encoder with a linear head."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.checks import Array
from tailmargin.encoders.adapters import add_lora
from tailmargin.encoders.batches import mapped
from tailmargin.encoders.encoder import Encoder
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import InputError
from tailmargin.linalg import unit_rows
from tailmargin.model.scorer import Scorer
from tailmargin.sampling import class_means
from tailmargin.training.distributed import collective

_MEANS_SCALE = 25.0  # a linear head on class means starts with about this many times the cosines, as LIFT's does


@dataclass(frozen=True)
class Design:
    """How a network's head is made, and which of its layers train.

    Attributes
    ----------
    head : where the head starts: "default", "random", "class_means" or "exact".
    cosine : if it is set, the logits are that many times the cosines.
    lora : the adapters' rank, if there are any.
    lws : whether the head learns only a scale for each class's weights (Kang et al. 2020).
    batch_norm : which layers update their statistics: "train" for all, "frozen" for none, "auto" for those with none.
    dropout : whether all other layers are in training mode while it trains.
    """

    rho: float = 1.0
    cosine: float | None = None
    head: str = "default"
    head_only: bool = False
    lora: int | None = None
    templates: Sequence[str] | None = None
    seed: int = 0
    lws: bool = False
    batch_norm: str = "auto"
    dropout: bool = False

    def sees_units(self, encoder: Encoder) -> bool:
        """Return whether the head sees features of unit length, as a cosine head and CLIP's do.

        An exact head sees those that a frozen encoder gives, which for a CLIP are not of unit length.
        """
        return self.cosine is not None or (encoder.zero_shot is not None and self.head != "exact")


class Network(nn.Module):
    """A CLIP starts as its own zero-shot classifier, and any other encoder with a head of zeros.

    Layers that the features do not use are frozen, since DDP refuses them.
    """

    def __init__(self, encoder: Encoder, class_names: list[str], design: Design) -> None:
        super().__init__()
        self.encoder = encoder
        self.design = design
        self.cosine = design.cosine
        self.unit_features = design.sees_units(encoder)
        self.body = self._trainable_body()
        self.training_norms = {
            name
            for name, layer in _norms(self.body)
            if design.batch_norm == "train" or (design.batch_norm == "auto" and not _has_statistics(layer))
        }
        classes = len(class_names)
        if encoder.zero_shot is not None:
            vectors, scale = encoder.zero_shot(class_names, design.templates)
            weights = vectors * (1.0 if design.cosine else scale)
        else:
            weights = torch.zeros(classes, encoder.width)
        has_bias = math.isfinite(design.rho) and not design.cosine
        self.weights = nn.Parameter(weights, requires_grad=not design.lws)
        self.bias = nn.Parameter(torch.zeros(classes), requires_grad=has_bias and not design.lws)
        self.scales = nn.Parameter(torch.ones(classes, 1)) if design.lws else None
        self.train()

    def _trainable_body(self) -> nn.Module:
        encoder = self.encoder
        design = self.design
        body = copy.deepcopy(encoder.body).cpu()
        if design.head_only or not encoder.own:  # a user may have frozen some layers
            body.requires_grad_(not design.head_only)
        if design.lora and encoder.adapter_rank:
            for name, parameter in body.named_parameters():
                parameter.requires_grad_("lora_" in name)
        elif design.lora:
            add_lora(body, design.lora, design.seed, encoder.name)
        if not design.head_only and not encoder.own:
            _freeze_unused(body, encoder)
        for layer in body.modules():
            if isinstance(layer, nn.RNNBase) and not design.dropout:
                layer.dropout = 0.0
        return body

    @property
    def has_fixed_features(self) -> bool:
        """Whether the same input gives the same features all through training."""
        return self.design.head_only and not self.training_norms and not self.design.dropout

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.body.train(mode and self.design.dropout)
        for name, layer in _norms(self.body):
            layer.training = mode and name in self.training_norms
        for layer in self.body.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN has no backward pass in evaluation mode
                layer.training = mode
        return self

    def start_at_random(self) -> None:
        """Give the head He's random weights, or a cosine head random directions."""
        classes, width = self.weights.shape
        normal = np.random.default_rng(self.design.seed).normal(size=(classes, width))
        self.set_head((unit_rows(normal) if self.cosine else normal * math.sqrt(2 / width)).T, np.zeros(classes))

    def start_from_class_means(self, features: Array, labels: Array) -> None:
        """Point each class's weights at the mean direction of its `features` (n, width)."""
        lengths = np.linalg.norm(features, axis=1, keepdims=True).clip(1e-12)
        means = class_means(features / lengths, labels)
        scale = 1.0 if self.cosine else _MEANS_SCALE / (1.0 if self.unit_features else lengths.mean())
        self.set_head(scale * means.T / np.linalg.norm(means, axis=1).clip(1e-12), np.zeros(len(means)))

    def start_from(self, earlier: Scorer) -> None:
        """Take over the head of an `earlier` network. A cosine head takes only its directions."""
        if self.cosine:
            self.set_head(unit_rows(earlier.weights.T).T, np.zeros(len(earlier.bias)))
        else:
            self.set_linear_head(earlier.weights, earlier.bias * math.isfinite(self.design.rho), earlier.unit_length)

    @torch.no_grad()
    def set_head(self, weights: Array, bias: Array) -> None:
        """Give the head these `weights` (features, classes) and this `bias` (classes,)."""
        self.weights.copy_(self.weights.new_tensor(weights.T))
        self.bias.copy_(self.bias.new_tensor(bias))
        if self.scales is not None:
            self.scales.fill_(1.0)

    def set_linear_head(self, weights: Array, bias: Array, unit_features: bool) -> None:
        """Do as `set_head` does, and make the head a linear one."""
        self.cosine = None
        self.unit_features = unit_features
        self.set_head(weights, bias)

    def tau_normalise(self, tau: float) -> None:
        """Divide each class's weights by their length to the power `tau`, and drop the bias (Kang et al. 2020)."""
        weights = self.scorer().weights
        lengths = np.linalg.norm(weights, axis=0).clip(1e-12)
        self.set_linear_head(weights / lengths**tau, np.zeros(len(lengths)), self.unit_features)

    def scorer(self) -> Scorer:
        """Return the head as a model holds it."""
        weights, bias = (each.detach().cpu().double().numpy() for each in (self._linear_weights(), self.bias))
        return Scorer.of_head(weights, bias, None, self.unit_features)

    def _linear_weights(self) -> Tensor:
        weights = self.cosine * functional.normalize(self.weights, dim=1) if self.cosine else self.weights
        return weights if self.scales is None else self.scales * weights

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits (n, c) and the features (n, width) of a batch of images, texts or features."""
        if inputs.is_floating_point():
            inputs = inputs.to(self.weights.dtype)
        features = (inputs if inputs.ndim == 2 else self.body(inputs)).to(self.weights.dtype)
        # Margins divide the logits by as little as 1e-3, which half precision cannot bear.
        with torch.autocast(features.device.type, enabled=False):
            seen = functional.normalize(features, dim=1) if self.unit_features else features
            return functional.linear(seen, self._linear_weights(), self.bias), features

    def scores(self, inputs: Raw | Array) -> Array:
        """Return the logits (n, c) of all `inputs`. Ranks share the rows without padding, and each gets them all."""
        return self._of_all(inputs, 0, len(self.bias))

    def features(self, inputs: Raw | Array) -> Array:
        """Return the features (n, width) that the head is given, shared between ranks as in `scores`."""
        return self._of_all(inputs, 1, self.encoder.width)

    def _of_all(self, inputs: Raw | Array, output: int, width: int) -> Array:
        rank, ranks = collective.place()
        mine = (np.arange(len(inputs)) if isinstance(inputs, np.ndarray) else self.encoder.order(inputs))[rank::ranks]
        results = self.weights.new_zeros((len(inputs), width))
        with self._evaluating():
            parts = mapped(lambda batch: self(batch)[output], self.encoder.batch, inputs, mine, results.device)
            results[mine] = torch.cat([results[:0], *parts])
        return collective.total(results).cpu().double().numpy()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        was_training = self.training
        self.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            self.train(was_training)

    def trained_names(self) -> list[str]:
        """Return the names in the body's state of what training may change."""
        frozen = {name for name, each in self.body.named_parameters(remove_duplicate=False) if not each.requires_grad}
        for name, _ in self.body.named_buffers(remove_duplicate=False):
            if not self.design.dropout and name.rpartition(".")[0] not in self.training_norms:
                frozen.add(name)
        return [name for name in self.body.state_dict() if name not in frozen]

    def trained_state(self) -> dict[str, Tensor]:
        """Return a copy, on the CPU, of the head and of what training may change in the body."""
        state = self._without_frozen(self.state_dict(), "")
        return {name: each.to("cpu", copy=True) for name, each in state.items()}

    def _without_frozen(self, state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
        trained = {f"{prefix}body.{name}" for name in self.trained_names()}
        return {name: each for name, each in state.items() if name in trained or not name.startswith(f"{prefix}body.")}

    def restore_single_precision(self) -> None:
        """Undo the rounding of the frozen weights, if it has trained in true half precision."""
        if self.weights.dtype in (torch.float16, torch.bfloat16):
            device = self.weights.device
            trained = self.trained_state()
            self.body = self._trainable_body()
            self.float().load_state_dict(trained, strict=False)
            self.to(device).train(self.training)

    def stored(self, state: Mapping[str, Tensor], prefix: str) -> dict[str, Any]:
        """Return what a checkpoint holds of `state`, in which this network's names start with `prefix`.

        Frozen weights that can be had again are left out, and their checksum stands for them.
        """
        if self.encoder.origin == "random":
            return {"state_dict": dict(state)}
        return {"state_dict": self._without_frozen(state, prefix), "pretrained": self.encoder.checksum}

    def completed(self, stored: Mapping[str, Any], prefix: str) -> dict[str, Tensor]:
        """Return the whole state from what a checkpoint holds, which is the inverse of `stored`."""
        if "pretrained" not in stored:
            return stored["state_dict"]
        if stored["pretrained"] != self.encoder.checksum:
            raise InputError(
                f"The weights of {self.encoder.name} differ from those that this run began with. "
                "Restore them, or train again."
            )
        return self.body.state_dict(prefix=f"{prefix}body.") | stored["state_dict"]


def _norms(body: nn.Module) -> Iterator[tuple[str, Any]]:
    """Yield the layers that keep running statistics, with their names."""
    for name, layer in body.named_modules():
        if getattr(layer, "num_batches_tracked", None) is not None:
            yield name, layer


def _has_statistics(layer: Any) -> bool:
    """Return whether a batch norm has seen data. Weights that were converted from TensorFlow count no batches."""
    return bool(layer.num_batches_tracked or layer.running_mean.any() or (layer.running_var != 1).any())


def _freeze_unused(body: nn.Module, encoder: Encoder) -> None:
    trained = [parameter for parameter in body.parameters() if parameter.requires_grad]
    with torch.enable_grad():
        total = body.eval()(encoder.batch.sample()).sum()
    if not total.requires_grad:
        raise InputError(f"{encoder.name} does not run through its adapters. Set backbone.adapter=none.")
    for parameter, gradient in zip(trained, torch.autograd.grad(total, trained, allow_unused=True)):
        parameter.requires_grad_(gradient is not None)
