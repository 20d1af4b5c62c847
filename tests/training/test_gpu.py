"""Training and encoding on a real CUDA GPU, against the CPU and against the same run without its speed-ups."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from helpers import UNEVEN, clip_overrides, hf_encoder, job, stored_weights
from parts import ALL_OWN, NETWORK, SEEN, WITH_NORM, watch_steps
from PIL import Image

import tailmargin as tm
from tailmargin.datasets.named import load_digits
from tailmargin.encoders.clip import load_clip
from tailmargin.examples.images import Images
from tailmargin.process import environment
from tailmargin.training.callbacks import Throughput
from tailmargin.training.descent.module import Descent

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")]

# Four batches an epoch, of which the last is smaller. Double precision keeps rounding from growing through batch norm.
STANDARD = ["experiment=standard", *UNEVEN, "backbone.batch_size=28", "trainer.max_epochs=5", "backbone.lr=0.01"]
EXACT = [*STANDARD, "trainer.precision=64-true"]


def assert_same_weights(first, second, tolerance=1e-6):
    torch.testing.assert_close(stored_weights(first), stored_weights(second), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    "recipe",
    [
        "loss=ce",
        "loss=ldam loss.defer=0.4",
        "loss=ma backbone.mixup=1 backbone.drw=0.5 trainer.gradient_clip_val=1",
        "loss=vs backbone.sam=0.05 backbone.optimizer=adamw backbone.lr=1e-4",
    ],
)
def test_the_gpu_gives_the_cpus_weights(tmp_path, monkeypatch, recipe):
    # The two devices divide a byte by 255 with different rounding, which these steps would magnify.
    monkeypatch.setattr("tailmargin.encoders.pixels.Preprocessing.__call__", lambda _, x: x.permute(0, 3, 1, 2) / 256)
    monkeypatch.setattr("tailmargin.encoders.pixels.Preprocessing.measured", lambda prepare, *_: prepare.normalising)
    job(tmp_path / "gpu", *EXACT, *recipe.split())
    job(tmp_path / "cpu", *EXACT, *recipe.split(), "trainer.accelerator=cpu")
    assert_same_weights(tmp_path / "gpu", tmp_path / "cpu")


def test_compiling_changes_no_more_than_rounding(tmp_path, capsys, tiny_dino):
    adapt = ["experiment=lift", *UNEVEN, f"backbone.model={tiny_dino}", "backbone.batch_size=28"]
    job(tmp_path / "compiled", *adapt, "backbone.compile=true")
    assert ", compiled." in capsys.readouterr().err
    job(tmp_path / "plain", *adapt, "backbone.compile=false")
    assert_same_weights(tmp_path / "compiled", tmp_path / "plain", 1e-3)


@pytest.mark.parametrize("precision", ["auto", "16-mixed", "bf16-true", "32-true"])
def test_each_precision_learns(tmp_path, monkeypatch, capsys, precision):
    monkeypatch.delenv("TAILMARGIN_PRECISION")
    data = ["dataset=digits", "dataset.classes=[0,1,2]", "dataset.counts=[100,100,50]", "loss=ce"]
    network = ["backbone=resnet32", "backbone.augment=false", "backbone.batch_size=32", "trainer.max_epochs=10"]
    results = job(tmp_path, *data, *network, f"trainer.precision={precision}")
    assert results["test"]["balanced_error"] < 0.15
    assert f"in {precision.replace('auto', 'bf16-mixed')}" in capsys.readouterr().err


def test_no_step_waits_for_the_device(tmp_path, monkeypatch):
    @contextmanager
    def refusing_to_wait():
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")

    watched = watch_steps(monkeypatch, refusing_to_wait)
    recipe = ["loss=ldam", "loss.defer=0", "backbone.mixup=1", "trainer.gradient_clip_val=1"]
    job(tmp_path, *STANDARD, *recipe, "trainer.precision=bf16-mixed")
    assert watched == [0, 1, 2]


@pytest.mark.parametrize(
    "overrides",
    [[*WITH_NORM, *ALL_OWN], [*STANDARD, *ALL_OWN[:2]], [*STANDARD, "trainer.callbacks.spy._target_=parts.Spy"]],
)
def test_a_users_parts_run(tmp_path, capsys, overrides):
    assert job(tmp_path, *overrides, "trainer.max_epochs=5")["solver"]["steps"] >= 20
    assert torch.cuda.get_device_name() in capsys.readouterr().err
    SEEN.clear()


def test_one_rank_under_nccl_trains_as_a_lone_process_does(tmp_path, monkeypatch):
    backends = set()
    with monkeypatch.context() as patch:
        patch.setattr(Throughput, "on_train_end", lambda *_: backends.add(torch.distributed.get_backend()))
        job(tmp_path / "rank", *EXACT, "trainer.strategy=ddp")
    assert backends == {"nccl"}
    job(tmp_path / "alone", *EXACT)
    assert_same_weights(tmp_path / "rank", tmp_path / "alone")


@pytest.mark.parametrize(("begun_on", "ended_on"), [("cuda:0", "cuda:0"), ("cuda:0", "cpu"), ("cpu", "cuda:0")])
def test_a_run_is_resumed_on_either_device(tmp_path, begun_on, ended_on):
    overrides = [*EXACT, "backbone.scheduler=constant", "backbone.lr=1e-3"]
    job(tmp_path / "whole", *overrides)
    with environment(TAILMARGIN_DEVICE=begun_on):
        job(tmp_path / "begun", *overrides, "trainer.max_epochs=3")
    with environment(TAILMARGIN_DEVICE=ended_on):
        job(tmp_path / "ended", *overrides, f"resume={tmp_path / 'begun'}")
    assert_same_weights(tmp_path / "ended", tmp_path / "whole", 1e-4)


def test_a_model_from_the_gpu_opens_on_a_cpu(tmp_path, tiny_clip):
    results = job(tmp_path, *UNEVEN, *clip_overrides(tiny_clip), "loss=ce", "trainer.max_epochs=5")
    assert results["solver"]["examples_a_second"] > 0
    images = load_digits().test.inputs.items
    on_gpu = tm.load(tmp_path).decision_function(images)
    with environment(TAILMARGIN_DEVICE="cpu"):
        on_cpu = tm.load(tmp_path).decision_function(images)
    np.testing.assert_allclose(on_gpu, on_cpu, atol=0.01 * np.abs(on_cpu).max())


def test_features_are_those_of_the_models_own_preprocessing(tmp_path, tiny_clip, tiny_dino):
    rng = np.random.default_rng(0)
    for index in range(20):
        Image.fromarray(rng.integers(256, size=(90, 70 + index, 3), dtype=np.uint8)).save(tmp_path / f"{index}.jpg")
    large = Images(np.array(list(map(str, tmp_path.glob("*.jpg"))), dtype=object))
    for encoder in (hf_encoder(tiny_dino, "images"), load_clip(*map(str, tiny_clip), None, "encoder")):
        for images in (load_digits().test.inputs, large):
            on_gpu, on_cpu = (
                torch.tensor(encoder.features(images, [each], cached=False)) for each in ("cuda:0", "cpu")
            )
            assert torch.cosine_similarity(on_gpu, on_cpu).min() > 0.999


@pytest.mark.parametrize("kind", ["true", "rand", "resized_crop"])
def test_both_devices_augment_alike(tmp_path, kind):
    seen = []
    for device in ("gpu", "cpu"):
        SEEN.clear()
        overrides = [f"backbone.augment={kind}", "trainer.callbacks.spy._target_=parts.Spy", "trainer.max_epochs=1"]
        job(tmp_path / device, *NETWORK, *overrides, f"trainer.accelerator={device}")
        seen.append(SEEN.pop()["inputs"].cpu())
    assert ((seen[0] - seen[1]).abs() > 1.5 / 255).float().mean() < 0.002  # a turned pixel may round to its neighbour


def test_a_small_descent_stays_on_the_cpu_and_ends_where_the_gpus_does(tmp_path, monkeypatch):
    used, start = [], Descent.on_train_start
    monkeypatch.setattr(Descent, "on_train_start", lambda self: used.append(self.device.type) or start(self))
    descent = [*UNEVEN, "solver=gd", "trainer.max_epochs=2"]
    auto, gpu = (job(tmp_path / each, *descent, f"trainer.accelerator={each}") for each in ("auto", "gpu"))
    assert used == ["cpu", "cuda"]
    assert gpu["test"]["class_error"] == pytest.approx(auto["test"]["class_error"], abs=0.021)
