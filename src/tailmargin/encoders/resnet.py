"""The ResNet-32 of He et al. (2016) for CIFAR, as the long-tail literature uses it since Cao et al. (2019)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTHS = (16, 32, 64)
_BLOCKS_PER_WIDTH = 5
# CIFAR-10's channel statistics, which the literature applies to CIFAR-100 too.
_MEAN = (0.4914, 0.4822, 0.4465)
_DEVIATION = (0.2023, 0.1994, 0.2010)


def _convolution(channels: int, width: int, stride: int = 1) -> nn.Sequential:
    """Return a 3 by 3 convolution with He's initial weights, followed by batch norm."""
    convolution = nn.Conv2d(channels, width, 3, stride, padding=1, bias=False)
    nn.init.kaiming_normal_(convolution.weight)
    return nn.Sequential(convolution, nn.BatchNorm2d(width))


class _Block(nn.Module):
    """Two convolutions and a shortcut. A block that widens halves the image, and its shortcut pads with zeros."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.padding = (width - channels) // 2
        self.first = _convolution(channels, width, stride=2 if self.padding else 1)
        self.second = _convolution(width, width)

    def forward(self, maps: Tensor) -> Tensor:
        residual = self.second(self.first(maps).relu_())
        if self.padding:
            maps = functional.pad(maps[:, :, ::2, ::2], (0, 0, 0, 0, self.padding, self.padding))
        return residual.add_(maps).relu_()


class ResNet32(nn.Module):
    """Maps RGB images (n, 3, height, width), with values from 0 to 1, to 64 features each."""

    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(_MEAN)[:, None, None], persistent=False)
        self.register_buffer("deviation", torch.tensor(_DEVIATION)[:, None, None], persistent=False)
        widths = [width for width in WIDTHS for _ in range(_BLOCKS_PER_WIDTH)]
        self.stem = _convolution(3, widths[0])
        self.blocks = nn.Sequential(*map(_Block, [widths[0], *widths], widths))

    def forward(self, images: Tensor) -> Tensor:
        maps = self.stem((images - self.mean) / self.deviation).relu_()
        return self.blocks(maps).mean(dim=(2, 3))
