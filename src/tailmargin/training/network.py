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
from tailmargin.linalg import blocks
from tailmargin.training import collective
from tailmargin.training.encoders import Encoder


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
        self.encoder, self.cosine, self.unit_features = encoder, cosine, cosine or encoder.clip is not None
        self.body = copy.deepcopy(encoder.body).cpu().requires_grad_(not head_only)
        if encoder.clip is not None:
            vectors, scale = encoder.zero_shot(class_names, templates)
            weights = vectors * (1.0 if cosine else scale)
        else:
            shape = (len(class_names), int(getattr(self.body, "head_hidden_size", None) or self.body.num_features))  # type: ignore[arg-type]
            weights = (
                torch.randn(shape, generator=torch.Generator().manual_seed(0)) / 100 if cosine else torch.zeros(shape)
            )
        self.weights = nn.Parameter(weights)
        self.bias = nn.Parameter(torch.zeros(len(class_names)), requires_grad=math.isfinite(rho) and not cosine)
        self.eval()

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

    def prepare(self, inputs: Images | Array, rows: Array) -> Tensor:
        if isinstance(inputs, Images):
            return self.encoder.batch([inputs.open(row) for row in rows])
        return torch.from_numpy(inputs[rows])

    @torch.no_grad()
    def scores(self, inputs: Images | Array) -> Array:
        """Logits of all `inputs`. Ranks share the rows without padding, and each gets the whole result."""
        rank, ranks = collective.place()
        mine = np.arange(rank, len(inputs), ranks)
        scores = self.weights.new_zeros((len(inputs), len(self.bias)))
        for part in blocks(len(mine), 128 if scores.is_cuda else 32):
            scores[mine[part]] = self(self.prepare(inputs, mine[part]).to(self.weights))
        return collective.total(scores).double().cpu().numpy()
