"""Sums over the ranks of a distributed run, which do nothing in a single process."""

import torch
from torch import Tensor, distributed


def place() -> tuple[int, int]:
    """Return this process's rank, and the number of ranks."""
    if not distributed.is_initialized():
        return 0, 1
    return distributed.get_rank(), distributed.get_world_size()


def total(value: Tensor) -> Tensor:
    """Return the sum of `value` over all ranks, without a gradient."""
    value = value.detach().clone()
    if distributed.is_initialized():
        distributed.all_reduce(value)
    return value


def gathered(value: Tensor) -> Tensor:
    """Return every rank's `value`, stacked to shape (ranks, *value.shape), without a gradient."""
    rank, ranks = place()
    table = torch.zeros((ranks, *value.shape), dtype=value.dtype, device=value.device)
    table[rank] = value.detach()
    return total(table)
