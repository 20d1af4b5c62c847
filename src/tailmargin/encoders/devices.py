"""Where torch computes. It is imported only when that is asked."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tailmargin.checks import choice
from tailmargin.exceptions import InputError


def find_devices(accelerator: str = "auto", devices: Any = 1) -> list[str]:
    """Return torch's names for the devices that Lightning's `accelerator` and `devices` stand for."""
    import torch

    if choice("trainer.accelerator", accelerator, ("auto", "gpu", "cpu", "cuda", "mps")) in ("auto", "gpu"):
        if torch.cuda.is_available():
            accelerator = "cuda"
        else:
            accelerator = "mps" if torch.backends.mps.is_available() else "cpu"
    if accelerator == "cuda":
        return [f"cuda:{index}" for index in _cuda_indices(devices)]
    if accelerator == "cpu" and isinstance(devices, int) and devices > 0:
        return ["cpu"] * devices
    return [accelerator]


def _cuda_indices(devices: Any) -> list[int]:
    from lightning_fabric.accelerators import CUDAAccelerator
    from lightning_fabric.utilities.exceptions import MisconfigurationException

    try:
        return CUDAAccelerator.parse_devices(-1 if devices == "auto" else devices) or [0]
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer.devices={devices} is not valid here: {error}") from None


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch this many threads for a block."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
