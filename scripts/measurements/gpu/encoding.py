"""Encoding with its preprocessing and cache, against the bare model on batches that are already on the device."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
import transformers
from torch import nn

from measurements.gpu.peers import CLIP, GPU, median_seconds, peak_gigabytes, random_models
from measurements.speed.encoding import photos
from tailmargin.encoders.batches import ON_GPU, prepared
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.precision import AUTO, SINGLE, without_tf32
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.images import Images
from tailmargin.experiment.shared import Shared
from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of
from tailmargin.process import environment
from tailmargin.terminal import print_table


def _encode(encoder: Encoder, images: Images) -> None:
    with tempfile.TemporaryDirectory() as cache, environment(TAILMARGIN_CACHE=cache):
        encoder.features(images, [str(GPU)], quiet=True)


def _bare_rate(network: nn.Module) -> float:
    batches = [torch.rand(ON_GPU, 3, 224, 224, device=GPU)] * 10
    network.to(GPU).eval()

    def loop() -> None:
        with torch.no_grad(), torch.autocast(GPU.type, torch.bfloat16):
            for batch in batches:
                network(batch)

    return ON_GPU * len(batches) / median_seconds(loop)


def _least_cosine(encoder: Encoder, images: Images) -> float:
    """Return the least cosine, in single precision, between our features and those of the model's own preprocessing."""
    ours = replace(encoder, precision=SINGLE).features(images, [str(GPU)], cached=False)
    with torch.no_grad(), without_tf32():
        own = encoder.body(prepared(encoder.batch, images, np.arange(len(images))).to(GPU)).cpu()
    return float(torch.cosine_similarity(torch.from_numpy(ours), own).min())


def against_the_bare_loop() -> None:
    data = settings_of(compose(["dataset=cifar100"])).data(Shared())
    assert data.test is not None and isinstance(data.train.inputs, Images) and isinstance(data.test.inputs, Images)
    cifar = Images(np.concatenate([data.train.inputs.decoded().items, data.test.inputs.decoded().items]))
    table = []
    with random_models() as (dino, clip), tempfile.TemporaryDirectory() as folder:
        sets = {"CIFAR-100-LT": cifar, "JPEG files": photos(Path(folder), 2048)}
        if data.train.inputs.in_files:
            sets["CIFAR-100-LT's files"] = data.train.inputs[:4096]
        for spec in (EncoderSpec("hf", str(dino)), EncoderSpec("clip", CLIP, weights=str(clip))):
            encoder = build_encoder(replace(spec, precision=AUTO), "encoder")
            bare = _bare_rate(transformers.AutoModel.from_pretrained(dino) if spec.library == "hf" else encoder.body)
            cosine = f"{_least_cosine(encoder, cifar[:256]):.5f}"
            for name, images in sets.items():
                peak_gigabytes()
                ours = len(images) / median_seconds(partial(_encode, encoder, images), 3 if images is cifar else 1)
                table.append([encoder.name, name, round(ours), round(bare), ours / bare, peak_gigabytes(), cosine])
    header = ["model", "images", "ours a second", "bare loop", "ratio", "peak GB", "least cosine"]
    print_table(header, table, left=(0, 1))
