"""Sums over the ranks of a distributed run, which do nothing in a single process."""

import torch
from torch import Tensor, distributed


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    return (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)


def total(value: Tensor) -> Tensor:
    value = value.detach().clone()
    if distributed.is_initialized():
        distributed.all_reduce(value)
    return value


def gathered(value: Tensor) -> Tensor:
    """Every rank's value, stacked."""
    rank, ranks = place()
    table = torch.zeros((ranks, *value.shape), dtype=value.dtype, device=value.device)
    table[rank] = value.detach()
    return total(table)
