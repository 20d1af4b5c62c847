"""The plain PyTorch that a GPU's figures are compared with, and the architectures with random weights."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import open_clip
import torch
import transformers
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms

from tailmargin.checks import Array
from tailmargin.encoders.resnet import ResNet32

CLIP = "ViT-B-32-quickgelu"
GPU = torch.device("cuda:0")


@contextmanager
def random_models() -> Iterator[tuple[Path, Path]]:
    """Yield the folder of a DINOv2-small and the file of a CLIP ViT-B/32. Speed does not depend on their weights."""
    with tempfile.TemporaryDirectory() as folder:
        dino, clip = Path(folder) / "dinov2-small", Path(folder) / "clip.pt"
        torch.manual_seed(0)
        config = transformers.Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518)
        transformers.Dinov2Model(config).save_pretrained(dino)
        transformers.BitImageProcessor(size={"shortest_edge": 256}, crop_size=224).save_pretrained(dino)
        torch.save(open_clip.create_model(CLIP).state_dict(), clip)
        yield dino, clip


def seconds(work: Callable[[], object]) -> float:
    torch.cuda.synchronize()
    start = time.perf_counter()
    work()
    torch.cuda.synchronize()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], object], rounds: int = 3) -> float:
    """Return the median time of the `work`, after one call that warms it up."""
    work()
    return statistics.median(seconds(work) for _ in range(rounds))


def peak_gigabytes() -> float:
    """Return the most GPU memory that tensors have taken since the last call."""
    peak = torch.cuda.max_memory_allocated() / 1e9
    torch.cuda.reset_peak_memory_stats()
    return peak


def train(network: nn.Module, optimizer: torch.optim.Optimizer, batches: Iterable[list[Tensor]], half: bool) -> None:
    for images, labels in batches:
        with torch.autocast(GPU.type, torch.bfloat16, enabled=half):
            loss = functional.cross_entropy(
                network(images.to(GPU, non_blocking=True)), labels.to(GPU, non_blocking=True)
            )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def bare_training(
    body: nn.Module, width: int, side: int, optimizer: type[torch.optim.SGD | torch.optim.AdamW]
) -> float:
    """Return the images a second of the bare loop: eager, in bfloat16, on batches of 128 that are on the device."""
    network = nn.Sequential(body, nn.Linear(width, 10)).to(GPU)
    trained = optimizer([each for each in network.parameters() if each.requires_grad], 1e-4)
    batches = [[torch.rand(128, 3, side, side, device=GPU), torch.randint(10, (128,), device=GPU)]] * 15
    return 128 * len(batches) / median_seconds(lambda: train(network, trained, batches, half=True))


class _Cifar(Dataset[tuple[Tensor, int]]):
    def __init__(self, pixels: Array, labels: Array) -> None:
        self.pixels = pixels
        self.labels = labels
        steps = [transforms.RandomCrop(32, padding=4), transforms.RandomHorizontalFlip(), transforms.ToTensor()]
        self.transform = transforms.Compose(steps)  # The network normalises, which spares the workers that.

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        return self.transform(Image.fromarray(self.pixels[row])), int(self.labels[row])


def usual_epoch(pixels: Array, labels: Array) -> float:
    """Return the seconds of an epoch in the field's script: four workers with PIL transforms, and single precision."""
    network = nn.Sequential(ResNet32(), nn.Linear(64, int(labels.max()) + 1)).to(GPU)
    optimizer = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9, weight_decay=2e-4)
    loader = DataLoader(_Cifar(pixels, labels), 128, shuffle=True, num_workers=4, pin_memory=True)
    with torch.backends.cudnn.flags(enabled=True, benchmark=True):
        return median_seconds(lambda: train(network, optimizer, loader, half=False))
