"""Encoding, with its reading, preprocessing and cache, against the bare model in single precision on ready batches."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images

from measurements.speed.timing import ROOT, isolated
from tailmargin.auto.encoding import EncoderChoice, frozen_reader
from tailmargin.encoders.spec import DEFAULT_MODELS
from tailmargin.examples.images import Images
from tailmargin.examples.origin import Header
from tailmargin.examples.texts import Raw, Texts
from tailmargin.linalg import blocks
from tailmargin.process import environment
from tailmargin.terminal import print_table

_ROUNDS = 5


def photos(folder: Path, count: int) -> Images:
    photo = Image.fromarray(load_sample_images().images[0])
    for index in range(count):
        top, left = divmod(index, 128)
        photo.crop((left, top, left + 500, top + 375)).save(folder / f"{index}.jpg")  # ImageNet's commonest size
    return Images(np.array([str(path) for path in folder.glob("*.jpg")], dtype=object))


def _sentences(count: int) -> Texts:
    rng = np.random.default_rng(0)
    words = (ROOT / "LICENSE").read_text().split()
    return Texts(np.array([" ".join(rng.choice(words, rng.integers(5, 40))) for _ in range(count)], dtype=object))


def _seconds(model: str, inputs: Raw) -> tuple[float, float, str]:
    """Return the median time of `fit`'s encoding and of the bare model, which take turns, and the first's precision."""
    import torch
    import transformers

    encoder = frozen_reader(inputs, Header(), EncoderChoice(model, "--model", quiet=True)).encoder
    network = transformers.AutoModel.from_pretrained(model)
    order = encoder.order(inputs)
    times = []
    batches = [encoder.batch(list(map(inputs.open, order[rows]))) for rows in blocks(len(inputs), encoder.batch.on_cpu)]
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as cache, environment(TAILMARGIN_CACHE=cache), torch.no_grad():
            start = time.perf_counter()
            encoder.features(inputs, quiet=True)
            middle = time.perf_counter()
            for batch in batches:
                network(*(batch.unbind(1) if isinstance(inputs, Texts) else [batch]))
            times.append([middle - start, time.perf_counter() - middle])
    ours, bare = np.median(times, axis=0).tolist()
    return ours, bare, encoder.precision_on("cpu")


def against_the_bare_model() -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for inputs in (photos(Path(folder), 64), _sentences(1000)):
            model = DEFAULT_MODELS[inputs.noun]
            (ours, bare, precision), peak = isolated(partial(_seconds, model, inputs))
            count = len(inputs)
            table.append([model, f"{count:,} {inputs.noun}", precision, ours / bare, count / ours, count / bare, peak])
    header = ["model", "inputs", "precision", "time ratio", "ours a second", "bare a second", "peak GB"]
    print_table(header, table, left=(0, 1, 2))
