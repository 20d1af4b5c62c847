"""The one way from examples to batches on a device, for encoding, training and prediction alike."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import TooLargeError
from tailmargin.linalg import blocks

_ON_GPU = 128  # examples in a batch
_MOST_TOKENS = 2**14  # in a batch of texts, since its memory grows with their length


def prepared(
    batcher: Batcher, inputs: Raw | Array, rows: Array, augments: Sequence[Callable[[Any], Any]] | None = None
) -> Tensor:
    """Return the `rows` of `inputs` as one tensor on the CPU. Features pass as they are.

    Each image or text first goes through its own function among the `augments`, if there are any.
    """
    if isinstance(inputs, np.ndarray):
        return torch.from_numpy(inputs[rows])
    examples = [inputs.open(row) for row in rows]
    if augments is not None:
        examples = [augment(example) for augment, example in zip(augments, examples)]
    with torch.autocast("cpu", enabled=False):
        return batcher(examples)


def on_device(batch: Tensor, device: torch.device) -> Tensor:
    """Return the `batch` on the `device`. On Apple's GPUs, batch norm has given wrong gradients with channels last."""
    return (batch.contiguous() if device.type == "mps" else batch).to(device)


def mapped(
    function: Callable[[Tensor], Tensor], batcher: Batcher, inputs: Raw | Array, rows: Array, device: torch.device
) -> Iterator[Tensor]:
    """Yield the `function` of the `rows` of `inputs`, batch by batch. Batches are halved if memory runs out."""
    size = batcher.on_cpu if device.type == "cpu" else _ON_GPU
    for part in blocks(len(rows), size):
        waiting = prepared(batcher, inputs, rows[part])
        is_text = not waiting.is_floating_point()
        while len(waiting):
            batch = waiting[: min(size, max(1, _MOST_TOKENS // waiting.shape[-1])) if is_text else size]
            try:
                result = function(on_device(batch, device))
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise TooLargeError(
                        f"{device} has no memory for even one example. Free it, or use a smaller model or the CPU."
                    ) from None
                size = len(batch) // 2
            else:
                waiting = waiting[len(batch) :]
                yield result
