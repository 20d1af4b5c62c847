"""Training images as bytes on the device: decoded once and kept there if they fit, and else decoded for each batch."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.encoders.batchers import OfImages
from tailmargin.encoders.batches import ON_GPU, in_parallel, on_device, prepared, small_pixels
from tailmargin.examples.images import MOST_DECODED_BYTES, Images
from tailmargin.linalg import blocks
from tailmargin.terminal import track
from tailmargin.training.augment import augmented, crop_boxes, resized_crops

_SHARE_OF_GPU = 0.25  # of its free memory, which the images may take
_BYTES_AT_ONCE = 2**25  # that are augmented together, since each call costs a GPU more than each image does


class ImageStore:
    """The `images` on a `device`, under the built-in `augment`. So many `workers` decode them.

    Small images of one size are kept as they are, and others as the `batcher` resizes and crops them. A random crop
    needs the whole of a large image, so those are never kept.

    Attributes
    ----------
    preprocessing : what is left to do to the bytes that it gives.
    at_once : how many images to ask for in one call.
    """

    def __init__(
        self, images: Images, batcher: OfImages, augment: str | bool, device: torch.device, workers: int
    ) -> None:
        self.images = images
        self.batcher = batcher
        self.augment = augment
        self.device = device
        self.workers = workers
        self.crops = augment == "resized_crop"
        height, width = batcher.sample().shape[-2:]
        self.size = width, height
        self.preprocessing = batcher.normalising.to(device)
        self.kept: Tensor | None = None

        room = _SHARE_OF_GPU * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else MOST_DECODED_BYTES
        small = small_pixels(batcher, images, device)
        if small is not None and small[0].nbytes <= room:
            self.kept = torch.from_numpy(small[0]).to(device)
            if not self.crops:
                self.preprocessing = small[1]
                height, width = small[0].shape[1:3]
        elif not self.crops and 3 * width * height * len(images) <= room:
            self.kept = self._all_decoded()
        self.at_once = 1 if self.kept is None else _BYTES_AT_ONCE // (3 * width * height)

    def pixels(self, rows: Array, chances: Array) -> Tensor:
        """Return the augmented bytes (n, h, w, 3) of these `rows`, whose `chances` are as in `augmented`."""
        if self.kept is not None:
            pixels = self.kept[on_device(rows, self.device)]
            pixels = resized_crops(pixels, chances, self.size) if self.crops else pixels
        elif self.crops:
            places = np.arange(len(rows))
            pixels = in_parallel(lambda at: self._cropped(rows[at], chances[at]), places, self.device, self.workers)
        else:
            pixels = in_parallel(self._decoded, rows, self.device, self.workers)
        return augmented(pixels, self.augment, chances) if self.augment else pixels

    def _all_decoded(self) -> Tensor:
        rows = np.arange(len(self.images))
        kept = torch.empty((len(rows), *self.size[::-1], 3), dtype=torch.uint8, device=self.device)
        with self.images.naming_all_faults():
            for part in track(list(blocks(len(rows), ON_GPU)), "Reading images"):
                kept[part] = in_parallel(self._decoded, rows[part], self.device, self.workers)
        return kept

    def _decoded(self, row: int) -> Tensor:
        inputs = prepared(self.batcher, self.images, np.array([row]))
        return self.batcher.normalising.levels(inputs).round_().clamp_(0, 255).byte()

    def _cropped(self, row: int, chances: Array) -> Tensor:
        image = self.images.open(row).convert("RGB")
        box = crop_boxes(chances[None], *image.size)[0]
        return torch.from_numpy(np.array(image.resize(self.size, Image.Resampling.BICUBIC, box=tuple(box))))[None]
