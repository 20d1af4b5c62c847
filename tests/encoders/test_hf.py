"""Hugging Face models that cannot be loaded whole."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch
from helpers import hf_encoder
from PIL import Image
from safetensors.torch import load_file, save_file

from tailmargin import InputError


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
