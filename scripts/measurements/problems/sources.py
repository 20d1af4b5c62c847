"""Datasets of texts and images, and their features.

The features are kept in the encoders' own cache, which is keyed by content, weights and preprocessing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from PIL import Image, ImageEnhance, ImageOps

from tailmargin.checks import Array
from tailmargin.datasets.arrays import load_features
from tailmargin.datasets.draws import drawn_examples
from tailmargin.datasets.named import load_digits, load_named
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.images import Images
from tailmargin.examples.texts import Raw, Texts
from tailmargin.exceptions import InputError

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder

Rows: TypeAlias = Array | pd.DataFrame  # features (n, d), or a table's columns

# The most images of a class to take from each side of a set that is used as pixels.
_MOST_TRAINED = 1000
_MOST_TESTED = 500
OUT_OF_SCOPE = "NO_NODES_DETECTED"  # HINT3's label for a query that fits no class


@dataclass(frozen=True, eq=False)
class Pool:
    """All n labelled rows of a dataset. `is_test` (n,) marks its published test split.

    `near_copies` returns the features of three altered versions (3·k, d) of the rows at k positions, one version after
    another. It is None where only the features are at hand.
    """

    features: Rows
    labels: Array
    is_test: Array
    near_copies: Callable[[Array], Array] | None = None

    @property
    def contents(self) -> tuple[Rows, ...]:
        return self.features, self.labels, self.is_test


@dataclass(frozen=True)
class Source:
    """The `dataset` through an `encoder`, or as pixels without one.

    A file named `prepared` in the data folder, in the format of `dataset=features`, spares the encoding.
    """

    dataset: str
    encoder: EncoderSpec | None = None
    prepared: str | None = None


def rows_of(X: Rows, positions: Array) -> Rows:
    return X.iloc[positions] if isinstance(X, pd.DataFrame) else X[positions]


@cache
def load_pool(source: Source, folder: Path) -> Pool:
    """Return the features of a whole dataset. Texts are read from `folder`, and images from the data root."""
    if source.prepared and (folder / source.prepared).exists():
        data = load_features(folder / source.prepared)
        assert data.test is not None
        features = np.concatenate([data.train.inputs, data.test.inputs])
        return Pool(features, *_joined(data.train.labels, data.test.labels))

    if source.encoder is not None and source.encoder.noun == "texts":
        inputs, labels, is_test = read_texts(source.dataset, folder)
    else:
        inputs, labels, is_test = read_images(source.dataset, _MOST_TRAINED, _MOST_TESTED)

    def encode(examples: Raw) -> Array:
        if source.encoder is not None:
            return _built(source.encoder).features(examples)
        assert isinstance(examples, Images) and isinstance(inputs, Images)
        return examples.pixels(inputs.natural_size())

    def near_copies(rows: Array) -> Array:
        chosen = inputs[rows]
        if isinstance(chosen, Texts):
            return encode(_reworded(chosen))
        with TemporaryDirectory() as scratch:
            return encode(_retouched(chosen, Path(scratch)))

    return Pool(encode(inputs), labels, is_test, near_copies)


@cache
def _built(spec: EncoderSpec) -> "Encoder":
    return build_encoder(spec, "encoder")


def _joined(train_labels: Array, test_labels: Array) -> tuple[Array, Array]:
    """Return the labels (n,) of both splits, and the mask (n,) of the second."""
    labels = np.concatenate([train_labels, test_labels])
    return labels, np.arange(len(labels)) >= len(train_labels)


def read_images(name: str, most_trained: int, most_tested: int) -> tuple[Raw, Array, Array]:
    """Return at most so many images of each class from each split, their labels (n,), and the test split's mask."""
    data = load_digits() if name == "digits" else load_named(name)
    assert data.test is not None
    train = drawn_examples(data.train, np.minimum(data.train.counts, most_trained), 0, name)
    test = drawn_examples(data.test, np.minimum(data.test.counts, most_tested), 0, name)
    return Images(np.concatenate([train.inputs.items, test.inputs.items])), *_joined(train.labels, test.labels)


def texts_and_names(name: str, folder: Path) -> tuple[Array, Array]:
    """Return a dataset's texts (n,) and the names of their classes (n,), in the order of `load_pool`."""
    table = _text_table(name, folder)
    return table["text"].to_numpy(dtype=object), table["label"].to_numpy(dtype=str)


def read_texts(name: str, folder: Path) -> tuple[Raw, Array, Array]:
    """Return a dataset's texts, their labels (n,), and the mask (n,) of its test split."""
    table = _text_table(name, folder)
    labels = np.unique(table["label"].to_numpy(dtype=str), return_inverse=True)[1]
    return Texts(table["text"].to_numpy(dtype=object)), labels, (table["split"] == "test").to_numpy()


def _text_table(name: str, folder: Path) -> pd.DataFrame:
    if name == "banking77":
        parts = [read_csv(folder / f"text/{name}-{split}.csv").assign(split=split) for split in ("train", "test")]
        table = pd.concat(parts).rename(columns={"category": "label"})
    elif name == "debian-sections":
        table = read_csv(folder / f"text/{name}.csv.gz").rename(columns={"description": "text", "section": "label"})
        table["split"] = "train"
    else:
        table = read_csv(folder / f"text/{name}.csv.gz")
    return table[table["label"] != OUT_OF_SCOPE]


def read_csv(path: Path) -> pd.DataFrame:
    if not path.exists():
        raise InputError(f"There is no file {path}. Give --folder the folder that docs/comparison.md describes.")
    return pd.read_csv(path, keep_default_na=False)


def _reworded(texts: Texts) -> Texts:
    """Return the texts with a greeting, then with thanks, and then as replies."""
    forms = ("Hi, {}", "{} Thanks.", "Re: {}")
    return Texts(np.array([form.format(text) for form in forms for text in texts.items], dtype=object))


def _retouched(images: Images, folder: Path) -> Images:
    """Return the images mirrored, then brightened, and then turned, as files in `folder`."""
    originals = [images.open(index) for index in range(len(images))]
    versions = [change(image) for change in (ImageOps.mirror, _brightened, _turned) for image in originals]
    paths = [folder / f"{index}.png" for index in range(len(versions))]
    for image, path in zip(versions, paths):
        image.save(path)
    return Images(np.array(paths, dtype=object))


def _brightened(image: Image.Image) -> Image.Image:
    return ImageEnhance.Brightness(image).enhance(1.15)


def _turned(image: Image.Image) -> Image.Image:
    """Return the image turned by five degrees, and cropped so that no corner is empty."""
    large = image.resize((128, 128), Image.Resampling.BICUBIC)
    return large.rotate(5, Image.Resampling.BICUBIC).crop((6, 6, 122, 122))
