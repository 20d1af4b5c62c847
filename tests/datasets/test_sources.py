import gzip
import hashlib
import itertools
import shutil
import struct
import threading
import unicodedata
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from helpers import forget, image_folder, job, load
from PIL import Image

from tailmargin import InputError
from tailmargin.datasets.arrays import from_arrays
from tailmargin.datasets.draws import profile_counts
from tailmargin.datasets.folder import load_folder
from tailmargin.datasets.named import data_root, load_named
from tailmargin.encoders.cache import cached_features
from tailmargin.examples.images import Images


def test_profiles_give_the_published_counts():
    assert profile_counts("exponential", 10, 500, 100).tolist() == [500, 299, 179, 107, 64, 38, 23, 13, 8, 5]
    assert profile_counts("exponential", 10, 5000, 100).sum() == 12406
    assert profile_counts("modified", 10, 500, 100).tolist() == [500, 300, 220, 200, 180, 160, 140, 120, 100, 5]
    assert profile_counts("step", 5, 40, 10).tolist() == [40, 40, 40, 4, 4]


def test_images_as_people_have_them(tmp_path):
    names = ["café au lait", "sea lion"]
    root = image_folder(
        tmp_path / "set", dict.fromkeys(names, 2), {unicodedata.normalize("NFD", names[0]): 2, names[1]: 1}
    )
    folder = root / "train" / names[1]
    Image.new("L", (30, 9), 51).save(folder / "a grey.JPG")
    Image.new("RGBA", (5, 5), (0, 0, 0, 0)).save(folder / "b clear.PNG")
    Image.fromarray(np.full((6, 6), 13107, np.uint16)).save(folder / "c deep.png")
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.repeat([[0] * 8 + [255] * 8], 8, axis=0).astype(np.uint8)).save(
        folder / "d turned.jpeg", exif=exif
    )
    for clutter in ("._0.png", ".DS_Store", "Thumbs.db"):
        (folder / clutter).write_text("x")
    (root / "train" / ".ipynb_checkpoints").mkdir()
    data = load_folder(root)
    assert data.class_names == names and data.train.counts.tolist() == [2, 6] and data.test.labels.tolist() == [0, 0, 1]
    grey, clear, deep, turned = data.train.inputs.pixels((4, 4))[-4:].reshape(4, 4, 4, 3)
    assert (
        np.allclose(grey, 0.2, atol=0.01)
        and np.allclose(deep, 0.2)
        and clear.min() == 1
        and turned[0].max() < 0.1 < 0.9 < turned[-1].min()
    )
    assert job(tmp_path / "run", "dataset=folder", f"dataset.path={root}")["class_names"] == names


def test_images_of_32_bits(tmp_path):
    for name, values in (("fractions", np.float32(0.2)), ("large", np.float32(900)), ("whole", np.int32(70))):
        Image.fromarray(np.full((4, 4), values)).save(tmp_path / f"{name}.tif")
    images = Images(np.array(sorted(map(str, tmp_path.glob("*.tif")))))
    assert images.open(0).getpixel((0, 0)) == (51, 51, 51)
    for index, name in ((1, "large"), (2, "whole")):
        with pytest.raises(InputError, match=f"{name}.tif has 32-bit"):
            images.open(index)


def test_differing_class_folders_never_shift_labels(tmp_path):
    root = image_folder(tmp_path / "set", {"b": 6, "c": 6, "d": 6}, {"a": 3, "c": 3, "d": 3})
    with pytest.warns(UserWarning) as caught:
        results = job(tmp_path / "run", "dataset=folder", f"dataset.path={root}")
    assert results["test"]["class_error"] == [None, 0, 0]
    assert "left out: a" in str(caught[0].message) and "No test examples of b" in str(caught[1].message)


@pytest.mark.parametrize(
    ("labels", "names", "expected"),
    [
        ([7, 3, 7], None, ["3", "7"]),
        (["b", "a", "b"], None, ["a", "b"]),
        ([1.0, 0.0, 1.0], ["no", "yes"], ["no", "yes"]),
    ],
)
def test_any_labels_in_arrays(labels, names, expected):
    arrays = {"X_train": np.eye(3), "y_train": labels, "X_test": np.eye(3)[:1], "y_test": labels[:1]}
    data = from_arrays({**arrays, **({"class_names": names} if names else {})}, "x")
    assert (data.class_names, data.train.labels.tolist(), data.test.labels.tolist()) == (expected, [1, 0, 1], [1])


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder that torchvision downloads MNIST from, over loopback."""
    from torchvision.datasets import MNIST

    folder, resources = tmp_path / "mirror", []
    folder.mkdir()
    for prefix in ("train", "t10k"):
        for name, content in (
            (f"{prefix}-images-idx3-ubyte.gz", struct.pack(">4i", 2051, 20, 28, 28) + bytes(20 * 784)),
            (f"{prefix}-labels-idx1-ubyte.gz", struct.pack(">2i", 2049, 20) + bytes(range(10)) * 2),
        ):
            (folder / name).write_bytes(gzip.compress(content))
            resources.append((name, hashlib.md5((folder / name).read_bytes()).hexdigest()))
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
    monkeypatch.setattr(MNIST, "resources", resources)
    yield folder
    server.shutdown()
    server.server_close()


def test_download_once_then_notice_damage(mirror):
    assert load_named("mnist").train.counts.tolist() == [2] * 10
    mirror.rename(mirror.with_name("gone"))
    assert load_named("mnist").train.counts.sum() == 20
    file = data_root() / "MNIST/raw/train-images-idx3-ubyte"
    file.write_bytes(file.read_bytes()[:999])
    with pytest.raises(InputError, match=r"MNIST/raw are truncated"):
        load_named("mnist")


def test_a_failed_download_says_where_to_put_the_data(mirror, tmp_path):
    mirror.rename(mirror.with_name("gone"))
    message = job(tmp_path / "run", "dataset=mnist", succeeds=False)
    assert str(data_root() / "MNIST/raw") in message and "TAILMARGIN_DATA" in message


def test_cache_encodes_each_image_once_and_repairs_itself(tmp_path):
    images, calls = Images(np.random.default_rng(0).integers(0, 255, (30, 4, 4), dtype=np.uint8)), []

    def encode(batch):
        calls.append(len(batch))
        return batch.items.reshape(len(batch), -1).astype(np.float32)

    def features(rows, fingerprint="a"):
        found = cached_features(images[np.array(rows)], fingerprint, encode)
        assert (found == images.items[rows].reshape(len(rows), -1)).all()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(features, [list(range(20))] * 4))
    features(list(range(29, 9, -1)))
    features([3], "other weights")
    assert calls == [20, 10, 1]
    largest = max(tmp_path.rglob("*.npz"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-300])
    with pytest.warns(UserWarning, match="rebuilt"):
        features(list(range(30)))
    assert calls[3:] == [20]


@pytest.mark.parametrize(("bits", "suffix"), [(10, "tif"), (12, "png"), (16, "pgm")])
def test_a_dataset_of_16_bit_files_has_one_stored_scale(tmp_path, bits, suffix):
    for split, name, share in itertools.product(("train", "test"), "ab", (0.2, 1.0)):
        (folder := tmp_path / "set" / split / name).mkdir(parents=True, exist_ok=True)
        value = round(share * (2**bits - 1) / (1 + (name == "b")))
        Image.fromarray(np.full((4, 4), value, np.uint16)).save(folder / f"{share}.{suffix}")
    images = load_folder(tmp_path / "set").test.inputs
    assert [images.open(index).getpixel((0, 0))[0] for index in (0, 1)] == [51, 255]
    job(tmp_path / "run", "dataset=folder", f"dataset.path={tmp_path}/set")
    assert load(tmp_path / "run/train_indices.json").get("white", 65535) == 2**bits - 1


@pytest.mark.parametrize("solver", ["exact", "cvxpy"])
def test_one_image_in_two_classes_is_named(tmp_path, solver):
    root = image_folder(tmp_path / "set", {"a": 9, "b": 6, "c": 3}, {"a": 1, "b": 1, "c": 1})
    for index in range(4):
        shutil.copy(root / f"train/b/{index}.png", root / "train/c/copy.png")
        forget()
        message = job(tmp_path / "run", "dataset=folder", f"dataset.path={root}", f"solver={solver}", succeeds=False)
        assert f"b/{index}.png" in message and "c/copy.png" in message and "Remove one" in message


def test_features_in_mixed_units_are_standardised_unless_that_is_turned_off(tmp_path):
    rng, y = np.random.default_rng(0), np.repeat([0, 1], [100, 20])
    X, X_test = (rng.normal(size=(2, 120, 6)) + 3 * np.eye(6)[y]) * [0.01, 0.01, 100, 100, 100, 100]
    np.savez(tmp_path / "f.npz", X_train=X, y_train=y, X_test=X_test, y_test=y)
    with zipfile.ZipFile(tmp_path / "f.npz", "a") as archive:
        archive.writestr("README.txt", "not an array")
    overrides = ["dataset=features", f"dataset.path={tmp_path}/f.npz", "backbone.ridge=0.3"]
    with pytest.warns(UserWarning, match=r"different units.*dataset\.standardise=true"):
        assert job(tmp_path / "scaled", *overrides)["test"]["balanced_error"] < 0.15
    assert job(tmp_path / "raw", *overrides, "dataset.standardise=false")["test"]["balanced_error"] > 0.3
