"""Encoding in half precision. Torch computes in it on any processor, only slowly on one without the instructions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import UNEVEN, clip_overrides, hf_encoder, image_folder, job, tickets

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.encoders.precision import fastest_precision
from tailmargin.examples.texts import Texts
from tailmargin.runs.config import essence

TRAIN = tickets([30, 12, 5])
TEXTS = Texts(tickets([30, 17, 0]).body.to_numpy(dtype=object))


def cosines(a, b):
    return (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)


@pytest.mark.parametrize(
    ("capability", "has_kernels", "has_instructions", "expected"),
    [
        ("AVX2", False, False, "float32"),
        ("AVX512", True, False, "float32"),
        ("AVX512", True, True, "bfloat16"),
        ("SVE256", True, False, "bfloat16"),
        ("DEFAULT", False, False, "float32"),
    ],
)
def test_a_processor_needs_both_the_kernels_and_the_instructions(
    monkeypatch, capability, has_kernels, has_instructions, expected
):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: has_kernels)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_instructions)
    assert fastest_precision("cpu") == expected


def test_gpus_use_half_precision_unless_they_are_old(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", {"cuda:0": (6, 1), "cuda:1": (8, 6)}.get)
    assert list(map(fastest_precision, ["cuda:0", "cuda:1", "mps"])) == ["float32", "float16", "float16"]


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_each_precision_has_its_own_cache_and_nearly_the_same_features(tiny_bert, capsys, monkeypatch, precision):
    monkeypatch.setenv("TAILMARGIN_PRECISION", precision)
    single = hf_encoder(str(tiny_bert), "texts")
    half = replace(single, precision="auto")
    exact, rough = single.features(TEXTS), half.features(TEXTS)
    assert rough.dtype == np.float32 and (rough != exact).any() and cosines(rough, exact).min() > 0.999
    capsys.readouterr()
    assert (half.features(TEXTS) == rough).all() and (single.features(TEXTS) == exact).all()
    printed = "".join(capsys.readouterr())
    assert f"Encoded 0 texts in {precision};" in printed and "Encoded 0 texts;" in printed


class Loud(torch.nn.Module):
    """Passes the features of batches of `sizes` through values that half precision cannot hold."""

    def __init__(self, body, sizes):
        super().__init__()
        self.body, self.sizes = body, sizes

    def forward(self, tokens):
        gain = 1e6 if len(tokens) in self.sizes else 1.0
        return (self.body(tokens) * gain) @ torch.eye(32) / gain


@pytest.mark.parametrize(("sizes", "warning", "exact_rows"), [([15], "overflows in", 15), ([1], "not accurate in", 47)])
def test_what_overflows_runs_in_single_precision_with_a_warning(tiny_bert, monkeypatch, sizes, warning, exact_rows):
    monkeypatch.setenv("TAILMARGIN_PRECISION", "float16")
    single = hf_encoder(str(tiny_bert), "texts")
    single = replace(single, body=Loud(single.body, sizes))
    with pytest.warns(UserWarning, match=f"{warning} float16"):
        found = replace(single, precision="auto").features(TEXTS, cached=False)
    exact = single.features(TEXTS, cached=False)
    assert (found == exact).all(axis=1).sum() == exact_rows and cosines(found, exact).min() > 0.999


def test_fit_takes_the_fast_precision_and_its_model_predicts_in_another(tiny_bert, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TAILMARGIN_PRECISION")
    monkeypatch.setattr("tailmargin.encoders.precision._cpu_has_bfloat16", lambda: True)
    TRAIN.to_csv("tickets.csv", index=False)
    main(["fit", "tickets.csv", "--label", "topic", "--text", "body", "--encoder", str(tiny_bert), "--out", "m"])
    assert "texts in bfloat16" in "".join(capsys.readouterr())
    new = tickets([20, 20, 20], seed=1).body.tolist()
    here = tm.load("m").predict_proba(new)
    monkeypatch.setattr("tailmargin.encoders.precision._cpu_has_bfloat16", lambda: False)
    elsewhere = tm.load("m").predict_proba(new)
    assert 0 < np.abs(here - elsewhere).mean() < 0.003

    monkeypatch.setenv("TAILMARGIN_PRECISION", "bfloat16")
    assert (tm.load("m").predict_proba(new) == here).all()
    monkeypatch.setenv("TAILMARGIN_PRECISION", "fp8")
    with pytest.raises(tm.InputError, match=r"TAILMARGIN_PRECISION.*bfloat16"):
        tm.load("m").predict(new)


def test_train_py_keeps_single_precision_unless_it_is_asked(tiny_dino, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TAILMARGIN_PRECISION", "bfloat16")
    image_folder(tmp_path / "photos", {"cat": 12, "dog": 6}, {"cat": 3, "dog": 3})
    overrides = ["dataset=folder", f"dataset.path={tmp_path / 'photos'}", "encoder=hf", f"encoder.model={tiny_dino}"]
    usual = job(tmp_path / "usual", *overrides)
    assert "bfloat16" not in "".join(capsys.readouterr())
    job(tmp_path / "fast", *overrides, "encoder.precision=auto")
    assert "images in bfloat16" in "".join(capsys.readouterr())
    precisions = [tm.load(tmp_path / name).reader.encoder.precision_on("cpu") for name in ("usual", "fast")]
    assert precisions == ["float32", "bfloat16"]

    config = usual["config"]
    released = config | {"encoder": {key: value for key, value in config["encoder"].items() if key != "precision"}}
    assert essence(released) == essence(config)


def test_a_clip_encodes_in_half_precision_too(tiny_clip, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TAILMARGIN_PRECISION", "bfloat16")
    job(tmp_path, *UNEVEN, *clip_overrides(tiny_clip, "encoder"), "encoder.precision=auto", "backbone.ridge=0.1")
    assert "images in bfloat16" in "".join(capsys.readouterr())
