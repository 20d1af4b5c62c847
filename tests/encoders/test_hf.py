"""Hugging Face models against their own libraries, on tiny ones that those libraries write."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import torch
import transformers as hf
from conftest import TINY
from helpers import hf_encoder
from PIL import Image
from safetensors.torch import load_file, save_file

from tailmargin import InputError
from tailmargin.data.images import Images
from tailmargin.data.texts import Texts

PICTURES = Images(np.random.default_rng(0).integers(0, 255, (5, 20, 30, 3), dtype=np.uint8))
TEXTS = Texts(np.array(["a cat", "", "Дом, кот", "many words " * 30, "日本語 🙂", "dog"], dtype=object))


def clip():
    vision = {**TINY, "image_size": 16, "patch_size": 8}
    return hf.CLIPModel(hf.CLIPConfig(text_config={**TINY, "vocab_size": 9}, vision_config=vision, projection_dim=8))


# Each has the published model, its processor, and the features that its own classifier sees.
IMAGE_MODELS = {
    "dinov2": (
        lambda: hf.Dinov2Model(hf.Dinov2Config(image_size=16, patch_size=4, **TINY)),
        lambda: hf.BitImageProcessor(size={"shortest_edge": 18}, crop_size=16),
        lambda model, pixels: model(pixels).pooler_output,
    ),
    "vit with no pooler": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(image_size=16, patch_size=8, **TINY)),
        lambda: hf.ViTImageProcessor(size=16),
        lambda model, pixels: model.vit(pixels).last_hidden_state[:, 0],
    ),
    "resnet": (
        lambda: hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])),
        lambda: hf.ConvNextImageProcessor(size={"shortest_edge": 16}),
        lambda model, pixels: model.resnet(pixels).pooler_output.flatten(1),
    ),
    "clip": (
        clip,
        lambda: hf.CLIPImageProcessor(size={"shortest_edge": 16}, crop_size=16),
        lambda model, pixels: model.get_image_features(pixels).pooler_output,
    ),
}


@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_image_features_are_the_librarys_and_any_size_works(tmp_path, name):
    model, processor, features = IMAGE_MODELS[name][0]().eval(), IMAGE_MODELS[name][1](), IMAGE_MODELS[name][2]
    model.save_pretrained(tmp_path / "m")
    processor.save_pretrained(tmp_path / "m")
    pixels = processor([PICTURES.open(i) for i in range(5)], return_tensors="pt")["pixel_values"]
    own, larger = (hf_encoder(str(tmp_path / "m"), "images", size) for size in (None, 24))
    np.testing.assert_allclose(own.features(PICTURES), features(model, pixels).detach(), atol=1e-5)
    assert larger.batch.sample().shape[2:] == (24, 24) and larger.features(PICTURES).shape == (5, own.width)
    assert not np.allclose(larger.features(PICTURES), own.features(PICTURES))


@pytest.mark.parametrize(
    ("pooling", "more"), [(None, False), ("cls", False), ("lasttoken", True), (("mean_sqrt_len_tokens", "max"), True)]
)
def test_text_features_are_those_of_sentence_transformers(tmp_path, tiny_bert, pooling, more):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling, Transformer

    folder, theirs = str(tiny_bert), SentenceTransformer(str(tiny_bert))
    if pooling:
        folder, pool = str(tmp_path / "m"), Pooling(32, pooling)
        modules = [Transformer(str(tiny_bert), max_seq_length=20), pool]
        modules += [Dense(pool.get_embedding_dimension(), 8), Normalize()] * more
        prompts = {"prompts": {"own": "topic "}, "default_prompt_name": "own"} if more else {}
        (theirs := SentenceTransformer(modules=modules, **prompts)).save(folder, create_model_card=False)
    with pytest.warns(UserWarning, match=f"1 of the texts had to be cut to the model's {20 if pooling else 42} tokens"):
        ours = hf_encoder(folder, "texts").features(TEXTS)
    np.testing.assert_allclose(ours, theirs.encode(TEXTS.items.tolist()), atol=1e-5)


def test_e5_gets_its_prefix_unless_another_is_given(tmp_path, tiny_bert):
    e5, plain = str(shutil.copytree(tiny_bert, tmp_path / "e5-small-v2")), hf_encoder(str(tiny_bert), "texts")
    for prefix, text in ((None, "query: a cat"), ("", "a cat"), ("on ", "on a cat")):
        found = hf_encoder(e5, "texts", prefix=prefix).features(TEXTS[np.array([0])])
        np.testing.assert_allclose(found, plain.features(Texts(np.array([text], dtype=object))), atol=1e-6)


def without_a_layer(folder):
    weights = load_file(folder / "model.safetensors")
    save_file({name: each for name, each in weights.items() if "LayerNorm" not in name}, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("damage", "noun", "message"),
    [
        (without_a_layer, "texts", "its weights lack embeddings.LayerNorm"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"cut"), "texts", "Cannot load"),
        (lambda folder: [path.unlink() for path in folder.glob("tokenizer*")], "texts", "tokenizer"),
        (
            lambda folder: (folder / "modules.json").write_text(json.dumps([{"type": "CNN", "path": ""}])),
            "texts",
            "CNN",
        ),
        (lambda folder: None, "images", "does not read images"),
        (shutil.rmtree, "texts", "There is no folder"),
    ],
)
def test_a_model_is_never_loaded_in_part(tmp_path, tiny_bert, damage, noun, message):
    damage(folder := shutil.copytree(tiny_bert, tmp_path / "m"))
    with pytest.raises(InputError, match=message):
        hf_encoder(str(folder), noun)


def test_the_checksum_follows_the_values_and_not_their_layout(tiny_bert):
    same, turned, changed = (hf_encoder(str(tiny_bert), "texts") for _ in range(3))
    with torch.no_grad():
        weight = next(turned.body.parameters())
        weight.data = weight.T.contiguous()
        next(changed.body.parameters())[7, 3] += 1e-6
    assert same.checksum == turned.checksum != changed.checksum


class NoSuchModel(BaseHTTPRequestHandler):
    """As Hugging Face answers someone who is not logged in."""

    def do_HEAD(self):
        self.send_response(401)
        self.send_header("X-Error-Code", "RepoNotFound")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_HEAD

    def log_message(self, *_):
        pass


@pytest.mark.slow
@pytest.mark.parametrize(("answers", "message"), [(True, "has no such model"), (False, "cannot be reached")])
def test_an_unknown_model_and_no_network_are_told_apart_in_one_line(tmp_path, answers, message):
    for name in "ab":
        (tmp_path / "photos" / name).mkdir(parents=True)
        Image.new("RGB", (8, 8)).save(tmp_path / "photos" / name / "1.png")
    with HTTPServer(("127.0.0.1", 0), NoSuchModel) as server, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port if answers else deaf.getsockname()[1]}"
        variables = {"HF_ENDPOINT": address, "HF_HUB_OFFLINE": "0", "HF_HOME": str(tmp_path), "no_proxy": "127.0.0.1"}
        done = subprocess.run(
            [sys.executable, "-m", "tailmargin.cli", "fit", "photos", "--encoder", "some/one", "--out", "m"],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=200,
        )
        server.shutdown()
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("Loading"))
    assert done.returncode == 1 and message in line and "some/one" in line
