"""Encoding, with its reading, preprocessing and cache, against the bare model on batches that are ready."""

import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images

from tailmargin.data.images import Images
from tailmargin.data.texts import Raw, Texts
from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.linalg import blocks
from tailmargin.process import environment
from tailmargin.terminal import print_table

_ROUNDS = 3


def _photos(folder: Path, count: int) -> Images:
    photo = Image.fromarray(load_sample_images().images[0])
    for index in range(count):
        photo.crop((index, 0, index + 500, 375)).save(folder / f"{index}.jpg")  # ImageNet's commonest size
    return Images(np.array([str(path) for path in folder.glob("*.jpg")], dtype=object))


def _sentences(count: int) -> Texts:
    rng, words = np.random.default_rng(0), Path(__file__).parents[2].joinpath("LICENSE").read_text().split()
    return Texts(np.array([" ".join(rng.choice(words, rng.integers(5, 40))) for _ in range(count)], dtype=object))


def _seconds(model: str, inputs: Raw) -> list[float]:
    """Medians of processor time in interleaved rounds: ours, and the bare model's."""
    import torch

    from tailmargin.encoders.building import build_encoder
    from tailmargin.encoders.spec import EncoderSpec

    encoder, times = build_encoder(EncoderSpec("hf", model, inputs.noun), "--model"), []
    order, network = encoder.order(inputs), encoder.body.get_submodule("model")
    batches = [encoder.batch(list(map(inputs.open, order[rows]))) for rows in blocks(len(inputs), encoder.batch.on_cpu)]
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as cache, environment(TAILMARGIN_CACHE=cache), torch.no_grad():
            start = time.process_time()
            encoder.features(inputs)
            middle = time.process_time()
            for batch in batches:
                network(*(batch.unbind(1) if isinstance(inputs, Texts) else [batch]))
            times.append([middle - start, time.process_time() - middle])
    return np.median(times, axis=0).tolist()


def against_the_bare_model() -> None:
    with tempfile.TemporaryDirectory() as folder:
        photos, table = _photos(Path(folder), 64), []
        for inputs in (photos, _sentences(1000)):
            ours, bare = _seconds(model := DEFAULT_MODELS[inputs.noun], inputs)
            table.append([model, f"{len(inputs):,} {inputs.noun}", ours / bare, len(inputs) / ours, len(inputs) / bare])
    print_table(["model", "inputs", "time ratio", "ours a second", "bare a second"], table, left=(0, 1))
