"""Where torch computes. It is imported only when that is asked."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tailmargin.checks import choice
from tailmargin.exceptions import InputError

DEVICE_VARIABLE = "TAILMARGIN_DEVICE"  # holds torch's names of the devices to take, with commas between them


def default_devices() -> list[str]:
    """Return the devices that the user has named, or else the best one that works."""
    return _named_devices() or find_devices()


def all_gpus() -> list[str]:
    """Return the devices that the user has named, or else every CUDA GPU if they work."""
    import torch

    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return _named_devices() or (gpus if len(gpus) > 1 and _fault_of(gpus[0]) is None else [])


def find_devices(accelerator: str = "auto", devices: Any = 1, local_rank: int = 0) -> list[str]:
    """Return torch's names for the devices that Lightning's `accelerator` and `devices` stand for.

    A GPU that is listed may not start, as with too old a driver. So the one of this `local_rank` is tried.
    """
    import torch

    choice("trainer.accelerator", accelerator, ("auto", "gpu", "cpu", "cuda", "mps"))
    on_cpu = ["cpu"] * (devices if isinstance(devices, int) and devices > 0 else 1)
    if accelerator == "cpu":
        return on_cpu
    named = _named_devices()
    if named == ["cpu"]:
        return on_cpu
    if named and devices in ("auto", -1):
        return named
    if named and isinstance(devices, int):
        if devices > len(named):
            raise InputError(f"trainer.devices={devices} is more than {DEVICE_VARIABLE} names. Change either.")
        return named[: max(1, devices)]
    if accelerator == "mps" or (accelerator != "cuda" and not torch.cuda.is_available()):
        return ["mps"] if accelerator == "mps" or torch.backends.mps.is_available() else on_cpu

    names = [f"cuda:{index}" for index in _cuda_indices(devices)]
    fault = _fault_of(names[local_rank % len(names)])
    if fault is None:
        return names
    if accelerator != "auto":
        raise InputError(f"The GPU cannot be used ({fault}). Mend that, or set trainer.accelerator=cpu.")
    warnings.warn(f"The GPU cannot be used ({fault}), so this runs on the CPU.", stacklevel=1)
    return on_cpu


def _named_devices() -> list[str]:
    given = os.environ.get(DEVICE_VARIABLE) or "auto"
    names = [] if given == "auto" else [name.strip() for name in given.split(",")]
    for name in names:
        if fault := _fault_of(name):
            raise InputError(f"The device {name} cannot be used ({fault}). Name another, such as cpu or cuda:0.")
    return names


@cache
def _fault_of(device: str) -> str | None:
    """Return why one small operation fails on the `device`, or None if it works."""
    import torch

    try:
        torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # the last two are from a build without the backend
        return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")[:160]
    return None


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
