"""Seeding the global generators that networks and users' parts draw from, and giving them back as they were."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_CPU = torch.device("cpu")


def seed_of(*key: int) -> int:
    """Return the seed of the random stream that these numbers name."""
    return int(np.random.SeedSequence(key).generate_state(1)[0])


def seed_generators(seed: int, device: torch.device = _CPU) -> None:
    """Seed Python, NumPy, torch's CPU and this process's `device`. `torch.manual_seed` would seed every GPU."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def seeded(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed those generators for a block."""
    of_python = random.getstate()
    of_numpy = np.random.get_state()
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        seed_generators(seed, device)
        try:
            yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)
