"""Images as bytes on a device: their preprocessing against each library's, and their augmentation against Pillow's."""

import numpy as np
import pytest
import timm
import torch
from helpers import hf_encoder
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torchvision import transforms

from tailmargin.encoders.batchers import ImageBatcher, PixelBatcher
from tailmargin.encoders.batches import image_loader, prepared
from tailmargin.encoders.clip import load_clip
from tailmargin.encoders.devices import torch_threads
from tailmargin.examples.images import Images
from tailmargin.training import image_store
from tailmargin.training.augment import CHANCES, OPERATIONS, augmented, crop_boxes, resized_crops
from tailmargin.training.image_store import ImageStore

CPU = torch.device("cpu")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(256, size=(*shape, 3), dtype=np.uint8)


def chances(count, seed=0):
    return np.random.default_rng(seed).random((count, CHANCES))


def assert_as_its_own(batcher, height, width):
    pixels = noise(4, height, width, seed=1)
    own = batcher(list(map(Image.fromarray, pixels)))
    ours = image_loader(batcher, Images(pixels), CPU)(np.arange(4))
    misses = (batcher.normalising.levels(ours) - batcher.normalising.levels(own)).abs()
    assert ours.shape == own.shape and misses.mean() < 0.02 and misses.max() < 2.1


@given(st.integers(6, 80), st.integers(6, 80), st.integers(8, 64), st.sampled_from(["bilinear", "bicubic", "nearest"]))
def test_a_device_is_fed_what_timms_preprocessing_gives(height, width, side, interpolation):
    assert_as_its_own(ImageBatcher(timm.data.create_transform(side, interpolation=interpolation)), height, width)


def test_the_device_prepares_as_transformers_and_open_clip_do(tiny_dino, tiny_clip):
    for encoder in (hf_encoder(tiny_dino, "images"), load_clip(*map(str, tiny_clip), None, "encoder")):
        assert_as_its_own(encoder.batch, 8, 8)
        assert_as_its_own(encoder.batch, 32, 24)
        assert encoder.batch.for_size(8, 8) is not None


@pytest.mark.parametrize("side", [28, 32, 64])
@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic"])
def test_the_usual_sizes_are_resized_on_the_device(side, interpolation):
    batcher = ImageBatcher(timm.data.create_transform(224, interpolation=interpolation))
    assert batcher.for_size(side, side) is not None
    assert_as_its_own(batcher, side, side)


def test_images_of_the_networks_size_are_exact():
    batcher, pixels = PixelBatcher((12, 8), channels_last=False), noise(3, 8, 12)
    ours = batcher.for_size(8, 12)(torch.from_numpy(pixels))
    assert ours.equal(batcher(list(map(Image.fromarray, pixels)))) and ours.is_contiguous()


def test_a_preprocessing_that_the_device_cannot_do_is_left_to_its_library():
    swaps_colours = transforms.Compose([transforms.Resize((16, 16)), transforms.ToTensor(), lambda x: x.flip(0)])
    batcher, pixels = ImageBatcher(swaps_colours), noise(3, 8, 8)
    assert batcher.for_size(8, 8) is None
    store = ImageStore(Images(pixels), batcher, False, CPU, 1)
    inputs = store.preprocessing(store.pixels(np.arange(3), chances(3)))
    torch.testing.assert_close(inputs, batcher(list(map(Image.fromarray, pixels))))


@pytest.mark.parametrize("augment", [False, "rand", "resized_crop"])
def test_large_images_are_the_same_kept_or_decoded_by_any_workers(tmp_path, monkeypatch, augment):
    for index in range(7):
        Image.fromarray(noise(70 + index, 90, seed=index)).save(tmp_path / f"{index}.png")
    images = Images(np.array([str(tmp_path / f"{index}.png") for index in range(7)], dtype=object))
    batcher, rows = ImageBatcher(timm.data.create_transform(24)), np.array([6, 0, 3, 3, 1])
    opened, open_image = [], Images.open
    monkeypatch.setattr(Images, "open", lambda self, row: opened.append(row) or open_image(self, row))

    def served(workers):
        store = ImageStore(images, batcher, augment, CPU, workers)
        opened.clear()
        return store.preprocessing(store.pixels(rows, chances(5)))

    kept = served(3)
    assert bool(opened) == (augment == "resized_crop")
    monkeypatch.setattr(image_store, "MOST_DECODED_BYTES", 0)
    assert served(0).equal(kept) and served(3).equal(kept) and len(opened) == 5
    if not augment:
        torch.testing.assert_close(kept, batcher([images.open(row) for row in rows]))


def test_large_images_are_prepared_one_at_a_time(monkeypatch):
    sizes, prepare = [], PixelBatcher.__call__
    monkeypatch.setattr(
        PixelBatcher, "__call__", lambda self, images: sizes.append(len(images)) or prepare(self, images)
    )
    batch = image_loader(PixelBatcher((24, 24), True), Images(noise(5, 70, 70)), CPU)(np.arange(5))
    assert sizes == [1] * 5 and batch.is_contiguous(memory_format=torch.channels_last)


def test_threads_load_large_images_in_order():
    batcher, images, rows = PixelBatcher((24, 24), True), Images(noise(9, 70, 70)), np.arange(8, 1, -1)
    with torch_threads(3):
        assert image_loader(batcher, images, CPU)(rows).equal(prepared(batcher, images, rows))
        assert torch.get_num_threads() == 3


def test_augmentation_shifts_and_mirrors():
    pixels = torch.zeros(600, 16, 16, 3, dtype=torch.uint8)
    pixels[:, 8, 4] = 255
    places = set(map(tuple, augmented(pixels, True, chances(600))[..., 0].nonzero()[:, 1:].tolist()))
    assert places == {(row, column) for row in range(6, 11) for column in (*range(2, 7), *range(9, 14))}


@pytest.mark.parametrize("kind", [True, "rand", "resized_crop"])
def test_an_images_augmentation_follows_its_own_chances_alone(kind):
    pixels, drawn = torch.from_numpy(noise(60, 20, 24) // 3), chances(60)
    before = pixels.clone(), torch.get_rng_state()
    together = augmented(pixels, kind, drawn)
    assert together.equal(torch.cat([augmented(pixels[[row]], kind, drawn[[row]]) for row in range(60)]))
    assert pixels.equal(before[0]) and torch.get_rng_state().equal(before[1])
    assert kind != "rand" or (together == 128).all(dim=3).sum(dim=(1, 2)).min() >= 5 * 6


def test_the_operations_are_those_of_torchvisions_rand_augment():
    image = torch.from_numpy(noise(1, 32, 32) // 2 + 60).permute(0, 3, 1, 2).contiguous()
    ours = torch.cat([operation(image, sign) for operation in OPERATIONS for sign in (-1, 1)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = torch.cat([transforms.v2.RandAugment(num_ops=1)(image) for _ in range(400)])
    is_same = torch.cdist(ours.flatten(1).float(), theirs.flatten(1).float(), p=np.inf) <= 1  # to a level's rounding
    assert is_same.any(dim=0).all() and is_same.any(dim=1).all()


@given(st.integers(1, 500), st.integers(1, 500), st.integers(0, 9))
def test_a_crop_lies_within_its_image(width, height, seed):
    left, top, right, bottom = crop_boxes(chances(50, seed), width, height).T
    assert (left >= 0).all() and (left < right).all() and (right <= width).all()
    assert (top >= 0).all() and (top < bottom).all() and (bottom <= height).all()


def test_a_resized_crop_is_pillows():
    smooth = Image.fromarray(noise(4, 5)).resize((40, 32), Image.Resampling.BICUBIC)
    drawn = chances(20)
    ours = resized_crops(torch.tensor(np.asarray(smooth)).expand(20, -1, -1, -1), drawn, (64, 48)).numpy()
    own = [smooth.resize((64, 48), Image.Resampling.BICUBIC, box=tuple(box)) for box in crop_boxes(drawn, 40, 32)]
    assert np.abs(ours - np.array(own, float)).mean(axis=(1, 2, 3)).max() < 1
    areas = [(right - left) * (bottom - top) for left, top, right, bottom in crop_boxes(chances(999), 1, 1)]
    assert 0.08 <= min(areas) < 0.09 and max(areas) > 0.95
