"""The standard long-tail protocol as a plain PyTorch loop, which shares only the ResNet-32 with tailmargin."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.encoders.resnet import ResNet32

BATCH_SIZE = 128
Batch = tuple[Tensor, Tensor]


class PlainLoop:
    """Cross-entropy, or with `ldam` LDAM-DRW, on a schedule that is scaled from 200 `epochs`."""

    def __init__(self, images: Tensor, labels: Tensor, epochs: int, ldam: bool, seed: int) -> None:
        self.images = images
        self.labels = labels
        self.ldam = ldam
        self.seed = seed
        self.steps = epochs * math.ceil(len(labels) / BATCH_SIZE)
        self.step = 0

        counts = self.labels.bincount().double()
        self.margins = (0.5 * (counts.min() / counts) ** 0.25).float()
        self.class_weights = (1 / (1 - 0.9999**counts)).float()
        torch.manual_seed(seed)
        self.body = ResNet32()
        start = torch.tensor(np.random.default_rng(seed).normal(size=(len(counts), 64)), dtype=torch.float32)
        self.weights = nn.Parameter(functional.normalize(start) if ldam else start * math.sqrt(2 / 64))
        self.bias = nn.Parameter(torch.zeros(len(counts)))
        parameters = [*self.body.parameters(), self.weights, self.bias]
        self.optimizer = torch.optim.SGD(parameters, 0.1, momentum=0.9, weight_decay=2e-4)

    def batches(self, epoch: int) -> Iterator[Batch]:
        """Yield the epoch's images, each cropped from 4 pixels of padding and mirrored half the time."""
        rng = np.random.default_rng([self.seed, epoch])
        for rows in torch.from_numpy(rng.permutation(len(self.labels))).split(BATCH_SIZE):
            crops = []
            for image in functional.pad(self.images[rows], (4, 4, 4, 4)):
                top, left = rng.integers(9, size=2)
                crop = image[:, top : top + 32, left : left + 32]
                crops.append(crop.flip(2) if rng.random() < 0.5 else crop)
            yield torch.stack(crops).contiguous(memory_format=torch.channels_last), self.labels[rows]

    def logits(self, images: Tensor) -> Tensor:
        features = self.body(images)
        if self.ldam:
            return functional.normalize(features) @ functional.normalize(self.weights).T
        return features @ self.weights.T + self.bias

    def train(self, batches: Iterable[Batch]) -> None:
        self.body.train()
        for images, labels in batches:
            done = self.step / self.steps
            warm = min(1, (self.step + 1) / (self.steps * 5 / 200))
            self.optimizer.param_groups[0]["lr"] = 0.1 * warm * 0.01 ** ((done >= 0.8) + (done >= 0.9))
            logits = self.logits(images)
            if self.ldam:
                logits = 30 * (logits - functional.one_hot(labels, len(self.bias)) * self.margins)
            loss = functional.cross_entropy(logits, labels, self.class_weights if self.ldam and done >= 0.8 else None)
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
            self.step += 1

    @torch.no_grad()
    def accuracy(self, images: Tensor, labels: Tensor) -> float:
        self.body.eval()
        winners = torch.cat([self.logits(batch).argmax(dim=1) for batch in images.split(BATCH_SIZE)])
        return float(np.mean(winners.numpy() == labels.numpy()))
