"""The one way from examples to batches on a device, for encoding, training and prediction alike."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher, OfImages
from tailmargin.encoders.devices import torch_threads
from tailmargin.encoders.pixels import Preprocessing
from tailmargin.examples.images import Images
from tailmargin.examples.texts import Raw
from tailmargin.exceptions import TooLargeError
from tailmargin.linalg import blocks

ON_GPU = 256  # examples in a batch
_MOST_TOKENS = 2**14  # in a batch of texts, since its memory grows with their length


def prepared(batcher: Batcher, inputs: Raw | Array, rows: Array) -> Tensor:
    """Return the `rows` of `inputs` as one tensor on the CPU. Features pass as they are."""
    if isinstance(inputs, np.ndarray):
        return torch.from_numpy(inputs[rows])
    with torch.autocast("cpu", enabled=False):
        return batcher([inputs.open(row) for row in rows])


def on_device(batch: Tensor | Array, device: torch.device) -> Tensor:
    """Return the `batch` on the `device`, without waiting for the work that a GPU has yet to do."""
    batch = torch.as_tensor(batch)
    if device.type == "cuda" and batch.is_cpu:
        return batch.pin_memory().to(device, non_blocking=True)
    # On Apple's GPUs, batch norm has given wrong gradients with channels last.
    return (batch.contiguous() if device.type == "mps" else batch).to(device)


def in_parallel(load: Callable[[int], Tensor], rows: Array, device: torch.device, workers: int) -> Tensor:
    """Return the batches of one that `load` gives for the `rows`, joined on the `device`.

    So many threads share the rows, and each has only one large image open at a time.
    """

    def loaded(part: Array) -> Tensor:
        batch = torch.cat(list(map(load, part)))
        return batch.pin_memory() if device.type == "cuda" else batch

    workers = min(workers, len(rows))
    if workers <= 1:
        return on_device(loaded(rows), device)
    with torch_threads(1), ThreadPoolExecutor(workers) as pool:
        return torch.cat([on_device(part, device) for part in pool.map(loaded, np.array_split(rows, workers))])


def small_pixels(batcher: OfImages, images: Images, device: torch.device) -> tuple[Array, Preprocessing] | None:
    """Return the bytes (n, h, w, 3) of small `images` of one size and their preprocessing, if a `device` can do it."""
    pixels = images.small_pixels()
    preprocessing = None if pixels is None else batcher.for_size(*pixels.shape[1:3])
    return None if pixels is None or preprocessing is None else (pixels, preprocessing.to(device))


def image_loader(batcher: OfImages, images: Images, device: torch.device) -> Callable[[Array], Tensor]:
    """Return a function from rows of `images` to their batch, for a `device` that one core could not keep busy."""
    if small := small_pixels(batcher, images, device):
        pixels, preprocessing = small
        return lambda rows: preprocessing(on_device(pixels[rows], device))
    workers = torch.get_num_threads()
    return lambda rows: in_parallel(lambda row: prepared(batcher, images, np.array([row])), rows, device, workers)


def _loader(batcher: Batcher, inputs: Raw | Array, device: torch.device) -> Callable[[Array], Tensor]:
    if device.type == "cuda" and isinstance(inputs, Images) and isinstance(batcher, OfImages):
        return image_loader(batcher, inputs, device)
    return lambda rows: on_device(prepared(batcher, inputs, rows), device)


def mapped(
    function: Callable[[Tensor], Tensor], batcher: Batcher, inputs: Raw | Array, rows: Array, device: torch.device
) -> Iterator[Tensor]:
    """Yield the `function` of the `rows` of `inputs`, batch by batch. Batches are halved if memory runs out."""
    load = _loader(batcher, inputs, device)
    size = batcher.on_cpu if device.type == "cpu" else ON_GPU
    for part in blocks(len(rows), size):
        waiting = rows[part]
        while len(waiting):
            taken = waiting[:size]
            try:
                batch = load(taken)
                fitting = len(batch) if batch.is_floating_point() else max(1, _MOST_TOKENS // batch.shape[-1])
                results = [function(each) for each in batch.split(fitting)]
            except torch.OutOfMemoryError:
                if len(taken) == 1:
                    raise TooLargeError(
                        f"{device} has no memory for even one example. Free it, or use a smaller model or the CPU."
                    ) from None
                size = len(taken) // 2
            else:
                waiting = waiting[len(taken) :]
                yield from results
