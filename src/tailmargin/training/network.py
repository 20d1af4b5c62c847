"""A pretrained encoder with a linear head."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.encoders.encoder import Encoder
from tailmargin.linalg import blocks
from tailmargin.training import collective
from tailmargin.training.batches import prepared


class Network(nn.Module):
    """A CLIP starts as its own zero-shot classifier, and any other encoder with a head of zeros.

    It stays in evaluation mode: batch statistics would depend on how a batch is split between devices, and a rare
    class is absent from most batches. Only the image tower is held, since DDP refuses unused parameters.
    """

    def __init__(
        self,
        encoder: Encoder,
        class_names: list[str],
        rho: float,
        cosine: bool,
        head_only: bool,
        templates: Sequence[str] | None,
    ) -> None:
        super().__init__()
        self.encoder, self.cosine, self.unit_features = encoder, cosine, cosine or encoder.zero_shot is not None
        self.body = copy.deepcopy(encoder.body).cpu()
        if head_only or not encoder.own:  # a user may have frozen some layers
            self.body.requires_grad_(not head_only)
        if encoder.zero_shot is not None:
            vectors, scale = encoder.zero_shot(class_names, templates)
            weights = vectors * (1.0 if cosine else scale)
        else:
            weights = torch.zeros(len(class_names), encoder.width)
        self.weights = nn.Parameter(weights)
        self.bias = nn.Parameter(torch.zeros(len(class_names)), requires_grad=math.isfinite(rho) and not cosine)
        self.eval()

    def start_from_class_means(self, features: Array, labels: Array) -> None:
        """For a cosine head, where a zero vector has no direction."""
        units = functional.normalize(torch.from_numpy(features), dim=1)
        means = torch.stack([units[labels == k].mean(dim=0) for k in range(len(self.bias))])
        self.weights.data = functional.normalize(means, dim=1).to(self.weights)

    def train(self, mode: bool = True) -> "Network":
        return super().train(False)

    def forward(self, inputs: Tensor) -> Tensor:
        """Logits of preprocessed images, or of rows of the encoder's features."""
        features = (inputs if inputs.ndim == 2 else self.body(inputs)).to(self.weights.dtype)
        # Margins divide the logits by as little as 1e-3, which half precision cannot bear.
        with torch.autocast(features.device.type, enabled=False):
            weights = functional.normalize(self.weights, dim=1) if self.cosine else self.weights
            return functional.linear(self.head_inputs(features), weights, self.bias)

    def head_inputs(self, features: Tensor) -> Tensor:
        return functional.normalize(features, dim=1) if self.unit_features else features

    @torch.no_grad()
    def scores(self, inputs: Images | Array) -> Array:
        """Logits of all `inputs`. Ranks share the rows without padding, and each gets the whole result."""
        rank, ranks = collective.place()
        mine = np.arange(rank, len(inputs), ranks)
        scores = self.weights.new_zeros((len(inputs), len(self.bias)))
        for part in blocks(len(mine), 32 if scores.device.type == "cpu" else 128):
            scores[mine[part]] = self(prepared(self.encoder.batch, inputs, mine[part]).to(self.weights))
        return collective.total(scores).cpu().double().numpy()
