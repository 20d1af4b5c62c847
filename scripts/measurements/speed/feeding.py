"""How fast training is fed its augmented batches, against one image at a time through Pillow."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image
from torchvision import transforms

from measurements.speed.encoding import photos
from measurements.speed.timing import interleaved, timed
from tailmargin.encoders.batchers import ImageBatcher, OfImages, PixelBatcher
from tailmargin.examples.images import Images
from tailmargin.linalg import blocks
from tailmargin.terminal import print_table
from tailmargin.training.augment import CHANCES
from tailmargin.training.image_store import ImageStore

_BATCH = 128


def _ours(store: ImageStore) -> None:
    rows = np.arange(len(store.images))
    chances = np.random.default_rng(0).random((len(rows), CHANCES))
    for part in blocks(len(rows), max(1, store.at_once // _BATCH) * _BATCH):
        for pixels in store.pixels(rows[part], chances[part]).split(_BATCH):
            store.preprocessing(pixels)


def _through_pillow(images: Images, batcher: OfImages) -> None:
    def augmented(image: Image.Image) -> Image.Image:
        shift = transforms.RandomCrop(image.size[::-1], padding=image.width // 8)
        return transforms.RandomHorizontalFlip()(shift(image))

    for part in blocks(len(images), _BATCH):
        batcher([augmented(images.open(row)) for row in range(len(images))[part]])


def against_pillow() -> None:
    small = Images(np.random.default_rng(0).integers(256, size=(10_240, 32, 32, 3), dtype=np.uint8))
    at_224 = ImageBatcher(timm.data.create_transform(224, interpolation="bicubic"))
    table = []
    with tempfile.TemporaryDirectory() as folder:
        cases: list[tuple[str, Images, OfImages]] = [
            ("32 px", small, PixelBatcher((32, 32), channels_last=True)),
            ("32 px, seen at 224", small[:1024], at_224),
            ("JPEG files, seen at 224", photos(Path(folder), 512), at_224),
        ]
        for name, images, batcher in cases:
            store = ImageStore(images, batcher, True, torch.device("cpu"), torch.get_num_threads())
            works = partial(_ours, store), partial(_through_pillow, images, batcher)
            ours, theirs = interleaved(3, *(partial(lambda work: timed(work, 1)[0], work) for work in works))
            table.append([name, round(len(images) / ours), round(len(images) / theirs), theirs / ours])
    print_table(["images", "ours a second", "through Pillow", "ratio"], table)
