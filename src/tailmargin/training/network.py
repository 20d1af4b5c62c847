"""A pretrained encoder with a linear head."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.checks import Array
from tailmargin.data.texts import Raw
from tailmargin.encoders.adapters import add_lora
from tailmargin.encoders.encoder import Encoder
from tailmargin.exceptions import InputError
from tailmargin.linalg import blocks
from tailmargin.sampling import class_means
from tailmargin.training import collective
from tailmargin.training.batches import prepared

_MEANS_SCALE = 25.0  # a linear head on class means starts with about this many times the cosines, as LIFT's does


@dataclass(frozen=True)
class Design:
    """How a network's head is made, and which of its layers train.

    `head` is where the head starts: "default", "class_means" or "exact". A `cosine` head's logits are that many times
    the cosines. `lora` is the adapters' rank, if there are any.
    """

    rho: float = 1.0
    cosine: float | None = None
    head: str = "default"
    head_only: bool = False
    lora: int | None = None
    templates: Sequence[str] | None = None
    seed: int = 0

    def sees_units(self, encoder: Encoder) -> bool:
        """Return whether the head sees features of unit length, as a cosine head and CLIP's do.

        An exact head sees those that a frozen encoder gives, which for a CLIP are not of unit length.
        """
        return self.cosine is not None or (encoder.zero_shot is not None and self.head != "exact")


class Network(nn.Module):
    """A CLIP starts as its own zero-shot classifier, and any other encoder with a head of zeros.

    It stays in evaluation mode: batch statistics would depend on how a batch is split between devices, and a rare
    class is absent from most batches. Layers that the features do not use are frozen, since DDP refuses them.
    """

    def __init__(self, encoder: Encoder, class_names: list[str], design: Design) -> None:
        super().__init__()
        self.encoder = encoder
        self.design = design
        self.body = copy.deepcopy(encoder.body).cpu()
        if design.head_only or not encoder.own:  # a user may have frozen some layers
            self.body.requires_grad_(not design.head_only)
        if design.lora:
            add_lora(self.body, design.lora, design.seed, encoder.name)
        if not design.head_only and not encoder.own:
            self._freeze_unused()
        if encoder.zero_shot is not None:
            vectors, scale = encoder.zero_shot(class_names, design.templates)
            weights = vectors * (1.0 if design.cosine else scale)
        else:
            weights = torch.zeros(len(class_names), encoder.width)
        self.weights = nn.Parameter(weights)
        self.bias = nn.Parameter(torch.zeros(len(class_names)), math.isfinite(design.rho) and not design.cosine)
        self.eval()

    @property
    def unit_features(self) -> bool:
        return self.design.sees_units(self.encoder)

    def _freeze_unused(self) -> None:
        trained = [parameter for parameter in self.body.parameters() if parameter.requires_grad]
        with torch.enable_grad():
            total = self.body.eval()(self.encoder.batch.sample()).sum()
        if not total.requires_grad:
            raise InputError(f"{self.encoder.name} does not run through its adapters. Set backbone.adapter=none.")
        for parameter, gradient in zip(trained, torch.autograd.grad(total, trained, allow_unused=True)):
            parameter.requires_grad_(gradient is not None)

    def start_from_class_means(self, features: Array, labels: Array) -> None:
        """Point each class's weights at the mean direction of its `features` (n, width)."""
        lengths = np.linalg.norm(features, axis=1, keepdims=True).clip(1e-12)
        means = class_means(features / lengths, labels)
        scale = 1.0 if self.design.cosine else _MEANS_SCALE / (1.0 if self.unit_features else lengths.mean())
        self.set_head(scale * means.T / np.linalg.norm(means, axis=1).clip(1e-12), np.zeros(len(means)))

    @torch.no_grad()
    def set_head(self, weights: Array, bias: Array) -> None:
        """Give the head these `weights` (features, classes) and this `bias` (classes,)."""
        self.weights.copy_(self.weights.new_tensor(weights.T))
        self.bias.copy_(self.bias.new_tensor(bias))

    def make_linear(self) -> None:
        """Make the head a linear one on the features as they are."""
        self.design = replace(self.design, cosine=None, head="exact")

    def train(self, mode: bool = True) -> "Network":
        return super().train(False)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the logits (n, c) of a batch of images or texts, or of rows of the encoder's features."""
        features = self._features(inputs)
        cosine = self.design.cosine
        # Margins divide the logits by as little as 1e-3, which half precision cannot bear.
        with torch.autocast(features.device.type, enabled=False):
            weights = cosine * functional.normalize(self.weights, dim=1) if cosine else self.weights
            features = functional.normalize(features, dim=1) if self.unit_features else features
            return functional.linear(features, weights, self.bias)

    def _features(self, inputs: Tensor) -> Tensor:
        return (inputs if inputs.ndim == 2 else self.body(inputs)).to(self.weights.dtype)

    def scores(self, inputs: Raw | Array) -> Array:
        """Return the logits (n, c) of all `inputs`. Ranks share the rows without padding, and each gets them all."""
        return self._of_all(self, inputs, len(self.bias))

    def features(self, inputs: Raw | Array) -> Array:
        """Return the features (n, width) that the head is given, shared between ranks as in `scores`."""
        return self._of_all(self._features, inputs, self.encoder.width)

    @torch.no_grad()
    def _of_all(self, function: Callable[[Tensor], Tensor], inputs: Raw | Array, width: int) -> Array:
        rank, ranks = collective.place()
        mine = (np.arange(len(inputs)) if isinstance(inputs, np.ndarray) else self.encoder.order(inputs))[rank::ranks]
        results = self.weights.new_zeros((len(inputs), width))
        for part in blocks(len(mine), 32 if results.device.type == "cpu" else 128):
            batch = prepared(self.encoder.batch, inputs, mine[part])
            results[mine[part]] = function(batch.to(self.weights if batch.is_floating_point() else results.device))
        return collective.total(results).cpu().double().numpy()

    def trained_state(self) -> dict[str, Tensor]:
        """Return a copy, on the CPU, of the parameters that training changes."""
        return {
            name: each.detach().to("cpu", copy=True) for name, each in self.named_parameters() if each.requires_grad
        }

    def stored(self, state: Mapping[str, Tensor], prefix: str = "") -> dict[str, Any]:
        """Return what a file holds of `state`, in which this network's names start with `prefix`.

        With adapters, the pretrained weights are left out, and their checksum stands for them.
        """
        if not self.design.lora:
            return {"state_dict": dict(state)}
        kept = {name: each for name, each in state.items() if not name.startswith(f"{prefix}body.") or "lora_" in name}
        return {"state_dict": kept, "pretrained": self.encoder.checksum}

    def completed(self, stored: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
        """Return the whole state from what a file holds, which is the inverse of `stored`."""
        if not self.design.lora:
            return stored["state_dict"]
        if stored.get("pretrained") != self.encoder.checksum:
            raise InputError(
                f"The weights of {self.encoder.name} differ from those that the adapters were trained on. "
                "Restore them, or train again."
            )
        pretrained = self.body.state_dict(prefix=f"{prefix}body.")
        return {name: each for name, each in pretrained.items() if "lora_" not in name} | stored["state_dict"]
